/** `profile-device --like`: the blocks of another project's table, measured here and written in its format. */
import { existsSync } from 'node:fs';
import {
  blockTimeOf,
  readBlocks,
  readBlockTable,
  writeBlockTable,
  type BlockTable,
} from '../latency/block-tables.js';
import { kernelTrial } from '../latency/probe.js';
import { fallenOps, type Profiled } from '../latency/profiler.js';
import { NETWORK_EFFORT, Stopwatch } from '../latency/stopwatch.js';
import { storedMs } from '../latency/table.js';
import { checkSpeed } from '../latency/verify.js';
import { describeDevice } from '../runtime/device.js';
import type { Target } from '../runtime/target.js';
import { InputError } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';

interface Outcome extends Omit<Profiled, 'table'> {
  kernels: number;
  added: number;
  cpuFallback: string[];
}

const REFERENCE = '; reference-28 in ms: ';

/** Reads and checks both files, and returns the work that needs the target. */
export function planLike(
  { like, out, force }: { like: string; out: string; force: boolean },
  batch: number,
): (target: Target, onProgress: OnProgress) => Promise<Outcome> {
  const { dialect, blocks } = readBlocks(like, batch);
  const existing = existsSync(out) ? readBlockTable(out) : undefined;
  if (existsSync(out) && existing?.dialect.name !== dialect.name) {
    throw new InputError(
      `${out} exists, and is no ${dialect.name} table that Trimtab wrote. Name another --out.`,
    );
  }
  return async (target, onProgress) => {
    const place = `${target.profile.provider}, batch ${batch}, on ${describeDevice(target.device)}`.replace(
      /\s+/g,
      ' ',
    );
    const [earlierPlace, earlierMs] = existing?.note.split(REFERENCE) ?? [place];
    if (earlierPlace !== place)
      throw new InputError(
        `${out} was measured with ${earlierPlace}, but this is ${place}. Name another --out.`,
      );
    const stopwatch = await Stopwatch.start(target);
    if (Number(earlierMs)) await checkSpeed(stopwatch, Number(earlierMs), force, onProgress);
    const referenceMs = Number(earlierMs) || storedMs(stopwatch.referenceMs);
    const table: BlockTable = {
      dialect,
      note: `${place}${REFERENCE}${referenceMs}`,
      times: new Map(existing?.times),
    };

    const pending = blocks.filter(({ key }) => !table.times.has(key));
    const stage = `Profiling ${pending.length} blocks on ${target.profile.name}`;
    const report = (done: number): void =>
      onProgress({ type: 'progress', stage, done, total: pending.length });
    const failed: Profiled['failed'] = [];
    const cpuFallback: string[] = [];
    for await (const group of stopwatch.readAll(pending, kernelTrial, NETWORK_EFFORT, report)) {
      for (const [{ key }, reading] of group) {
        if (reading instanceof Error) {
          failed.push({ key, error: reading.message });
          onProgress({ type: 'warning', message: reading.message });
          continue;
        }
        table.times.set(key, blockTimeOf(reading.samples.map((sample) => sample * referenceMs)));
        if (fallenOps(reading)) cpuFallback.push(key);
      }
      if (table.times.size > 0) writeBlockTable(out, table);
    }
    const slowness = stopwatch.referenceMs / referenceMs;
    return {
      kernels: table.times.size,
      added: pending.length - failed.length,
      failed,
      cpuFallback,
      slowness,
    };
  };
}
