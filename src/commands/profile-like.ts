/** `profile-device --like`: the blocks of another project's table, measured here and written in its format. */
import { existsSync } from 'node:fs';
import {
  blockTimeOf,
  readBlocks,
  readBlockTable,
  writeBlockTable,
  type BlockTable,
} from '../latency/block-tables.js';
import { checkSpeed } from '../latency/check-speed.js';
import { kernelTrial } from '../latency/probe.js';
import { fallenOps, type Profiled } from '../latency/profiler.js';
import { reporter, SINGLE_EFFORT, withStopwatch } from '../latency/stopwatch.js';
import { storedMs } from '../latency/table.js';
import { factorTo, SMALL } from '../runtime/quiet.js';
import type { Stopwatch } from '../runtime/readings.js';
import type { Target } from '../runtime/target.js';
import { InputError } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';

interface Outcome extends Omit<Profiled, 'table'> {
  table: BlockTable;
  added: number;
}

/** The table that `out` holds already. Any other file is refused, and so the one that `--like` names is safe. */
export function blocksToExtend(out: string): BlockTable | undefined {
  if (!existsSync(out)) return undefined;
  const table = readBlockTable(out);
  if (table) return table;
  throw new InputError(`${out} exists, and is no table that --like wrote. Name another --out.`);
}

/** Reads and checks the blocks, and returns the work that needs the target. */
export function planLike(
  { like, out, force }: { like: string; out: string; force: boolean },
  existing: BlockTable | undefined,
  batch: number,
): (target: Target, onProgress: OnProgress) => Promise<Outcome> {
  const { dialect, spreads, blocks } = readBlocks(like, batch);
  if (existing && existing.dialect !== dialect) {
    throw new InputError(
      `${out} has blocks of ${existing.dialect}, and ${like} of ${dialect}. Name another --out.`,
    );
  }
  const places = new Map(blocks.map(({ key }, index) => [key, index]));
  // Blocks that came from another file stay in front.
  const inOrder = (times: BlockTable['times']): BlockTable['times'] =>
    new Map([...times].sort(([a], [b]) => (places.get(a) ?? -1) - (places.get(b) ?? -1)));

  async function measure(
    { profile, device }: Target,
    stopwatch: Stopwatch,
    onProgress: OnProgress,
  ): Promise<Outcome> {
    if (existing) await checkSpeed(stopwatch, existing.referenceMs, force, onProgress);
    const referenceMs = existing?.referenceMs ?? storedMs(stopwatch.quiet[SMALL]);
    const table: BlockTable = structuredClone(existing) ?? {
      dialect,
      spreads,
      profile,
      device,
      referenceMs,
      cpuFallback: {},
      times: new Map(),
    };

    const pending = blocks.filter(({ key }) => !table.times.has(key));
    const stage = `Profiling ${pending.length} blocks on ${profile.name}`;
    const report = reporter(stopwatch, stage, pending.length, onProgress);
    if (pending.length > 0) report(0);
    const failed: Profiled['failed'] = [];
    for await (const group of stopwatch.readAll(
      pending,
      (block) => kernelTrial(block, profile.precision),
      SINGLE_EFFORT,
      report,
    )) {
      for (const [{ key }, reading] of group) {
        if (reading instanceof Error) {
          failed.push({ key, error: reading.message });
          onProgress({ type: 'warning', message: reading.message });
          continue;
        }
        // The format has room for one reference, so the others go with it.
        const speeds = stopwatch.quiet.map((ms) => (ms * referenceMs) / stopwatch.quiet[SMALL]);
        table.times.set(key, blockTimeOf(reading.samples.map((ms) => ms * factorTo(speeds, reading.taken))));
        const fallen = fallenOps(reading);
        if (fallen) table.cpuFallback[key] = fallen;
      }
      table.times = inOrder(table.times);
      if (table.times.size > 0) writeBlockTable(out, table);
    }
    return {
      table,
      added: pending.length - failed.length,
      failed,
      slowness: stopwatch.seen[SMALL] / referenceMs,
    };
  }
  return (target, onProgress) =>
    withStopwatch(target, existing && [existing.referenceMs], (stopwatch) =>
      measure(target, stopwatch, onProgress),
    );
}
