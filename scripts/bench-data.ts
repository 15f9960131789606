/**
 * Loads data of the usual size and of ten times that in each format, and reports the time and the peak memory.
 * Each load has a process of its own, which then reads every image once in shuffled order.
 * Usage: npm run bench -- data [--folder DIR [--prepare]] [format...]
 * The files take up to 2.7 GB a format. --folder keeps them for the next time; --prepare only writes them.
 */
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';
import { packagePath } from '../src/support/files.js';
import { FORMATS } from './data-sets.js';

interface Figures {
  seconds: number;
  imagesPerSecond: number;
  peakMb: number;
}

const built = (path: string): string => pathToFileURL(packagePath(`dist/${path}`)).href;
/** Runs on the built package, so that no compiler counts towards its memory. */
const CHILD = `
  import { loadDataset } from '${built('data/load.js')}';
  import { range } from '${built('support/numbers.js')}';
  import { Random } from '${built('support/random.js')}';
  const start = performance.now();
  const { train, validation, test } = await loadDataset(process.argv[1]);
  const loaded = performance.now();
  for (const images of [train, validation, test])
    for (const index of new Random(0).shuffled(range(images.count))) images.read(index);
  console.log(JSON.stringify({
    seconds: (loaded - start) / 1000,
    imagesPerSecond: (train.count + validation.count + test.count) / ((performance.now() - loaded) / 1000),
    peakMb: process.resourceUsage().maxRSS * 1024 / 1e6,
  }));`;

const { values, positionals } = parseArgs({
  options: { folder: { type: 'string' }, prepare: { type: 'boolean' } },
  allowPositionals: true,
});
const names = positionals.length > 0 ? positionals : Object.keys(FORMATS);
const unknown = names.find((name) => !(name in FORMATS));
if (unknown) throw new Error(`There is no format ${unknown}. There are: ${Object.keys(FORMATS).join(', ')}.`);
const scratch = mkdtempSync(join(tmpdir(), 'trimtab-bench-'));

async function written(name: string, count: number): Promise<string> {
  const folder = join(values.folder ?? scratch, `${name}-${count}`);
  if (existsSync(folder)) return folder;
  mkdirSync(`${folder}.partial`, { recursive: true });
  await FORMATS[name].write(`${folder}.partial`, count);
  renameSync(`${folder}.partial`, folder);
  return folder;
}

function measure(folder: string): Figures {
  const env = { ...process.env, TRIMTAB_CACHE_DIR: join(scratch, 'cache') };
  const args = ['--input-type=module', '-e', CHILD, folder];
  return JSON.parse(execFileSync(process.execPath, args, { env, encoding: 'utf8' })) as Figures;
}

try {
  const rows: object[] = [];
  for (const name of names) {
    const { usual } = FORMATS[name];
    const folders = [await written(name, usual), await written(name, 10 * usual)];
    if (values.prepare) continue;
    const [small, large, again] = [folders[0], folders[1], folders[1]].map(measure);
    rows.push({
      Format: name,
      Images: usual,
      Seconds: small.seconds.toFixed(2),
      'Ten times as many': large.seconds.toFixed(2),
      'Those from the cache': again.seconds.toFixed(2),
      'Their peak, MB': Math.round(large.peakMb),
    });
    console.error(
      `${name}: the smaller load peaks at ${Math.round(small.peakMb)} MB, and the larger gives ${Math.round(large.imagesPerSecond)} images a second.`,
    );
    rmSync(scratch, { recursive: true, force: true });
  }
  if (!values.prepare) console.table(rows);
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
