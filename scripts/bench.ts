/**
 * Runs one benchmark, and with --write puts the tables that it shows into the page of benchmarks.
 *
 * Usage: npm run bench -- [NAME [--help | --write[=LABEL]] [its own flags]]
 */
import { readFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { format, resolveConfig } from 'prettier';
import { thisMachine } from '../src/runtime/hardware.js';
import { InputError } from '../src/support/errors.js';
import { packagePath } from '../src/support/files.js';
import { suggestion } from '../src/support/suggest.js';
import { writeAtomic } from '../src/support/write.js';
import { benchmarks, type Benchmark } from './bench/catalogue.js';
import { checkLabel, commandOf, markdownTable, PAGE, withBlock, type Row } from './bench/page.js';

const WRITE = /^--write(=|$)/;
const pageFile = packagePath(PAGE);

/** A benchmark is a program, and runs as if Node had started it. It can thus start itself again, for a part of its work. */
async function tablesOf({ file }: Benchmark, args: string[]): Promise<string[]> {
  const tables: string[] = [];
  console.table = (rows: Row[]) => {
    if (rows.length === 0) return;
    tables.push(markdownTable(rows));
    console.log(`\n${tables.at(-1)}\n`);
  };
  process.argv = [process.argv[0], file, ...args];
  await import(pathToFileURL(file).href);
  return tables;
}

async function write(label: string, command: string, tables: string[]): Promise<void> {
  if (tables.length === 0) throw new InputError(`This run showed no table, so ${PAGE} stays as it is.`);
  const { cpu, cores, instructionSets = [] } = thisMachine();
  const machine = `${cpu} (${[`${cores} cores`, ...instructionSets].join(', ')})`;
  const page = withBlock(readFileSync(pageFile, 'utf8'), label, [
    `\`${command}\`, on ${machine}:`,
    ...tables,
  ]);
  writeAtomic(pageFile, await format(page, { ...(await resolveConfig(pageFile)), filepath: pageFile }));
  console.error(`The tables are in ${PAGE}. Check that the sentences around them still hold.`);
}

async function main([name, ...args]: string[]): Promise<void> {
  const all = benchmarks();
  if (!name || name === '--help') {
    console.log('Usage: npm run bench -- NAME [--help | --write[=LABEL]] [flags]\n');
    for (const each of all) console.log(each.name.padEnd(14) + each.help.replace(/\s+/g, ' ').split('. ')[0]);
    return;
  }
  const benchmark = all.find((each) => each.name === name);
  const names = all.map((each) => each.name);
  if (!benchmark) throw new InputError(`There is no benchmark "${name}". ${suggestion(name, names)}`);
  if (args.includes('--help')) return console.log(benchmark.help);

  const own = args.filter((arg) => !WRITE.test(arg));
  const asked = args.find((arg) => WRITE.test(arg))?.replace(WRITE, '');
  const label = asked === undefined ? undefined : `${name} ${asked}`.trim();
  // Before the hours that a benchmark can take.
  if (label) checkLabel(readFileSync(pageFile, 'utf8'), label);
  const tables = await tablesOf(benchmark, own);
  if (label) await write(label, commandOf([name, ...own]), tables);
}

try {
  await main(process.argv.slice(2));
} catch (error) {
  if (!(error instanceof InputError)) throw error;
  console.error(`Error: ${error.message}`);
  process.exitCode = 2;
}
