import { readdirSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { abortable } from '../../src/support/call.js';
import { sweep } from '../../src/sweep/sweep.js';
import { scratch } from '../helpers/files.js';
import { SMALL } from '../helpers/small-space.js';

const { table, budget, ...shared } = SMALL;

/** A target that is known only by the table of a simulated device. */
export const FAR = { name: 'far', table };

/** A sweep's file and folder, in which `edit` replaces some keys of the file. */
export function sweepOf(fields = {}) {
  const file = scratch('grid.json');
  const out = join(dirname(file), 'out');
  let content = { ...shared, targets: [FAR], budgets: [budget] };
  const edit = (changes) => writeFileSync(file, JSON.stringify((content = { ...content, ...changes })));
  edit(fields);
  async function run(options = {}, listen = undefined) {
    const events = [];
    const onProgress = (event) => {
      events.push(event);
      listen?.(event);
    };
    const result = await abortable(sweep)({ file, out, ...options }, { onProgress });
    const started = (noun) =>
      events.flatMap(
        ({ message = '' }) => new RegExp(`^${noun} \\d+ of \\d+: (.*)`).exec(message)?.[1] ?? [],
      );
    return { ...result, events, made: started('Run'), profiled: started('Table'), timed: started('Timing') };
  }
  return { file, out, edit, run, args: ['sweep', file, '--out', out] };
}

/** When each file of a folder was last written. */
export function writeTimes(folder: string) {
  return Object.fromEntries(readdirSync(folder).map((name) => [name, statSync(join(folder, name)).mtimeMs]));
}
