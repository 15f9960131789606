import yargs, { type Argv } from 'yargs';
import type { Config } from '../options/config.js';
import { summariseQuality } from '../quality/grade.js';
import { abortable } from '../support/call.js';
import { DivergenceError, InputError, messageOf } from '../support/errors.js';
import { packagePath } from '../support/files.js';
import { readJson } from '../support/formats.js';
import type { ProgressEvent } from '../support/progress.js';
import { scrubbed } from '../support/secrets.js';
import { nearest, suggestion } from '../support/suggest.js';
import { escapedAll, escapedMessage, printableJson } from '../support/escape.js';
import { COMMANDS, nameOf, type Action, type Command } from './commands.js';
import { complete, SCRIPTS, SHELLS } from './completion.js';
import { addFlags, checkSwitches, flagNames, overrideWarnings, readFlags } from './flags.js';
import { Interrupted, interruptible, resumeCommand } from './interrupt.js';
import { ProgressDisplay } from './progress.js';
import { coloured, print } from './terminal.js';

const EXIT = { done: 0, failed: 1, badInput: 2, budgetMissed: 3, qualityLost: 4 };
const NAMES = [...COMMANDS.map(nameOf), 'completion'];
const WIDEST_HELP = 110;

async function execute(
  command: Command,
  { schema, run }: Action,
  argv: Config,
  args: string[],
): Promise<number> {
  checkSwitches(args, schema);
  const { options, json, quiet } = readFlags(argv, schema);
  const display = new ProgressDisplay(process.stderr, quiet);
  for (const message of overrideWarnings(argv, schema)) display.show({ type: 'warning', message });
  let savedIn: string | undefined;
  function onProgress(event: ProgressEvent): void {
    if (event.type === 'checkpoint') savedIn = event.out;
    display.show(event);
  }
  let result: unknown;
  try {
    result = await interruptible((signal) => abortable(run)(options as never, { onProgress, signal }));
  } catch (error) {
    if (error instanceof Error && !(error instanceof DivergenceError || error instanceof InputError)) {
      const advice = savedIn
        ? `The run is saved. To go on:\n  ${resumeCommand(nameOf(command), savedIn, { space: options.space, metric: options.metric, json, quiet })}`
        : error instanceof Interrupted && command.afterStop;
      if (advice) error.message = `${error.message.trimEnd().replace(/(?<![.?])$/, '.')}\n${advice}`;
    }
    throw error;
  } finally {
    display.stop();
  }
  await print(`${json ? printableJson(result) : command.show(escapedAll(result), options)}\n`);
  const quality = command.qualityOf?.(result);
  // The text of a result says so itself.
  if (json && quality?.advice)
    display.show({ type: 'warning', message: `Quality is ${summariseQuality(quality)} ${quality.advice}` });
  if (command.hasFailures?.(result)) return EXIT.failed;
  if (quality?.met === false) return EXIT.qualityLost;
  return command.missedBudget?.(result) ? EXIT.budgetMissed : EXIT.done;
}

/** As an epilogue, since yargs's own examples are wrapped where they could not be pasted. */
function withExamples(parser: Argv, examples: string[]): Argv {
  return parser.epilogue(['Examples:', ...examples.map((example) => `  ${example}`)].join('\n'));
}

/** yargs names what it does not know, without the dashes. */
function usageError(message: string, [name]: string[], flags: string[]): InputError {
  const isKnown = NAMES.includes(name);
  const unknown = /^Unknown arguments?: ([^,]+)/.exec(message)?.[1];
  const meant = unknown && (isKnown ? nearest(unknown, flags) : nearest(name, NAMES));
  const hint = meant && meant !== unknown ? ` Did you mean "${isKnown ? '--' : ''}${meant}"?` : '';
  return new InputError(`${message}.${hint} See "trimtab ${isKnown ? `${name} ` : ''}--help".`);
}

async function printScript(shell = process.env.SHELL?.split('/').at(-1) ?? ''): Promise<number> {
  if (!Object.hasOwn(SCRIPTS, shell))
    throw new InputError(`There is no completion for the shell "${shell}". ${suggestion(shell, SHELLS)}`);
  await print(`${SCRIPTS[shell as keyof typeof SCRIPTS]}\n`);
  return EXIT.done;
}

async function dispatch(args: string[]): Promise<number> {
  if (args[0] === '__complete') {
    process.stdout.write((await complete(args.slice(1))).map((word) => `${word}\n`).join(''));
    return EXIT.done;
  }
  let chosen: (() => Promise<number>) | undefined;
  let flags: string[] = [];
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
    .demandCommand(1, `Name a command: ${NAMES.join(', ')}`)
    .strict()
    .wrap(Math.min(process.stdout.columns || Infinity, WIDEST_HELP))
    .exitProcess(false)
    .fail((message) => {
      throw usageError(message, args, flags);
    });
  withExamples(parser, [
    'trimtab search --data my-images --budget 60% --out run',
    'trimtab export run --out bundle',
    'trimtab search --help',
  ]);
  for (const command of COMMANDS) {
    const action = args.includes(nameOf(command)) ? await command.load() : undefined;
    parser.command(
      command.usage,
      command.summary,
      (own) => {
        flags = flagNames(action!.schema);
        return withExamples(addFlags(own, action!.schema), command.examples);
      },
      (argv) => void (chosen = () => execute(command, action!, argv, args)),
    );
  }
  parser.command(
    'completion [shell]',
    'Print a script that completes commands, flags and their values',
    (own) =>
      withExamples(own, [
        'source <(trimtab completion bash)',
        'source <(trimtab completion zsh)',
        'trimtab completion fish | source',
      ]).positional('shell', { type: 'string', describe: `${SHELLS.join(', ')} [default: that of $SHELL]` }),
    ({ shell }) => void (chosen = () => printScript(shell)),
  );
  await parser.parseAsync();
  return (await chosen?.()) ?? EXIT.done;
}

/** Runs a command line, and returns its exit status. */
export async function main(args: string[]): Promise<number> {
  // A reader such as `head` may leave early, which must not cost a run its result.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
  // Other users of the machine can list its command lines.
  if (args.some((arg) => scrubbed(arg) !== arg)) process.title = scrubbed(['trimtab', ...args].join(' '));
  try {
    return await dispatch(args);
  } catch (error) {
    if (error instanceof Interrupted) {
      process.stderr.write(`${escapedMessage(error.message)}\n`);
      // A shell leaves its loop or script only if the command died of the signal.
      if (process.platform !== 'win32') process.kill(process.pid, error.signal);
      return error.status;
    }
    const isExpected = error instanceof InputError || error instanceof DivergenceError;
    const trace =
      !isExpected && process.env.TRIMTAB_DEBUG && error instanceof Error ? error.stack : undefined;
    process.stderr.write(
      `${coloured(process.stderr, 'red', 'Error:')} ${escapedMessage(scrubbed(trace ?? messageOf(error)))}\n`,
    );
    return error instanceof InputError ? EXIT.badInput : EXIT.failed;
  }
}
