import yargs from 'yargs';
import type { Config } from '../pipeline/config.js';
import { DivergenceError, InputError, messageOf } from '../support/errors.js';
import { packagePath } from '../support/files.js';
import { readJson } from '../support/formats.js';
import { COMMANDS, type Action, type Command } from './commands.js';
import { addFlags, checkSwitches, readFlags } from './flags.js';
import { ProgressDisplay } from './progress.js';

const EXIT = { done: 0, failed: 1, badInput: 2, budgetMissed: 3 };

async function execute(
  command: Command,
  { schema, run }: Action,
  argv: Config,
  args: string[],
): Promise<number> {
  checkSwitches(args, schema);
  const { options, json, quiet } = readFlags(argv, schema);
  const display = new ProgressDisplay(process.stderr, quiet);
  const result = await run(options as never, { onProgress: (event) => display.show(event) }).finally(() =>
    display.stop(),
  );
  process.stdout.write(`${json ? JSON.stringify(result, null, 2) : command.show(result)}\n`);
  if (command.hasFailures?.(result)) return EXIT.failed;
  return command.missedBudget?.(result) ? EXIT.budgetMissed : EXIT.done;
}

/** Runs a command line, and returns its exit status. */
export async function main(args: string[]): Promise<number> {
  // A reader such as `head` may leave early, which must not cost a run its result.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
  const names = COMMANDS.map(({ usage }) => usage.split(' ')[0]);
  let chosen: (() => Promise<number>) | undefined;
  const parser = yargs(args)
    .scriptName('trimtab')
    .usage(
      '$0 <command>\n\nFinds the most accurate neural network that fits a latency budget on a real device.',
    )
    .version((readJson(packagePath('package.json'), 'package file') as { version: string }).version)
    .alias('help', 'h')
    .parserConfiguration({
      'camel-case-expansion': false,
      'dot-notation': false,
      'parse-positional-numbers': false,
    })
    .locale('en')
    .demandCommand(1, `Name a command: ${names.join(', ')}`)
    .strict()
    .wrap(Math.min(process.stdout.columns ?? Infinity, 110))
    .exitProcess(false)
    .fail((message) => {
      throw new InputError(
        `${message}. See "trimtab ${names.includes(args[0]) ? `${args[0]} ` : ''}--help".`,
      );
    });
  try {
    for (const [index, command] of COMMANDS.entries()) {
      const action = args.includes(names[index]) ? await command.load() : undefined;
      parser.command(
        command.usage,
        command.summary,
        (flags) => addFlags(flags, action!.schema),
        (argv) => void (chosen = () => execute(command, action!, argv, args)),
      );
    }
    await parser.parseAsync();
    return (await chosen?.()) ?? EXIT.done;
  } catch (error) {
    const isExpected = error instanceof InputError || error instanceof DivergenceError;
    const trace =
      !isExpected && process.env.TRIMTAB_DEBUG && error instanceof Error ? error.stack : undefined;
    process.stderr.write(`Error: ${trace ?? messageOf(error)}\n`);
    return error instanceof InputError ? EXIT.badInput : EXIT.failed;
  }
}
