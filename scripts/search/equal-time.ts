/** The processor time of a run, and the epochs that give another run as much. */
import { existsSync, rmSync } from 'node:fs';
import { search, type RunResult, type SearchOptions } from '../../src/index.js';
import { readJson } from '../../src/support/formats.js';
import { writeJson } from '../../src/support/write.js';
import { processorSeconds } from '../figures.js';
import { kept } from '../kept.js';

export type TimedResult = RunResult & { seconds: number };

/** The first steps compile code, and say little of the later ones. */
const PROBE = { from: 40, to: 120 };
/** A run that took less than this share of its time is made again, with more epochs. */
const LEAST_SHARE = 0.97;

/** A run that is resumed counts what it had spent by its last checkpoint. */
export async function timedSearch(options: SearchOptions & { out: string }): Promise<TimedResult> {
  const file = `${options.out}.seconds.json`;
  const resume = existsSync(options.out) && existsSync(file);
  const start = processorSeconds() - (resume ? (readJson(file, 'benchmark result') as number) : 0);
  const result = await search(
    { ...options, resume, force: !resume },
    { onProgress: ({ type }) => type === 'checkpoint' && writeJson(file, processorSeconds() - start) },
  );
  return { ...result, seconds: processorSeconds() - start };
}

/**
 * The epochs with which a run that has no search takes `seconds`, by the pace of its first steps. Rounding, and the
 * time that follows its last step, go in its favour.
 */
async function epochsWithin(seconds: number, options: SearchOptions & { out: string }): Promise<number> {
  const [controller, start, times] = [new AbortController(), processorSeconds(), [] as number[]];
  let stepsOfAnEpoch = 0;
  await search(
    { ...options, epochs: PROBE.to, force: true },
    {
      signal: controller.signal,
      onProgress(event) {
        if (event.type !== 'progress' || event.stage !== 'Training' || !event.detail) return;
        stepsOfAnEpoch = event.total / PROBE.to;
        if (times.push(processorSeconds()) === PROBE.to) controller.abort();
      },
    },
  ).catch((error: unknown) => {
    if (!controller.signal.aborted) throw error;
  });
  rmSync(options.out, { recursive: true });
  const perStep = (times[PROBE.to - 1] - times[PROBE.from - 1]) / (PROBE.to - PROBE.from);
  return Math.max(1, Math.ceil((seconds - (times[0] - start)) / (perStep * stepsOfAnEpoch)));
}

/** A run without a search that trains for `seconds` in all, or a little more. */
export async function searchFor(
  seconds: number,
  options: SearchOptions & { out: string },
): Promise<TimedResult> {
  const file = `${options.out}.epochs.json`;
  for (;;) {
    const epochs = await kept(file, () => epochsWithin(seconds, options));
    const result = await timedSearch({ ...options, epochs });
    if (result.seconds >= LEAST_SHARE * seconds) return result;
    rmSync(options.out, { recursive: true });
    writeJson(file, Math.ceil((epochs * seconds) / result.seconds));
  }
}
