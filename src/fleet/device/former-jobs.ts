/** The jobs that release 0.1 sends, which knows one reference. Each is done as today's, and answered in its own terms. */
import { z } from 'zod';
import { KERNEL_EFFORT } from '../../latency/stopwatch.js';
import { DISTURBED, factorTo, SMALL } from '../../runtime/quiet.js';
import { handler, type Handler, type JobContext, type JobKind } from '../protocol.js';
import { kind, PACE, READ, setting, TIME, trials, type Pace } from './jobs.js';

export type Work<Kind> =
  Kind extends JobKind<infer In, infer Out> ? (input: In, context: JobContext) => Promise<Out> : never;

const share = z.number().min(0).max(1);
const pace = z.strictObject({
  ...setting,
  until: z.object({ usualMs: z.number().nonnegative() }).optional(),
});
const read = z.strictObject({ ...setting, trials, effort: z.object({ leastShare: share }) });

function formerPace({ worker, quiet, isQuiet }: Pace): object {
  return { worker, referenceMs: quiet[SMALL], isQuiet };
}

export function formerHandlers(work: {
  pace: Work<typeof PACE>;
  read: Work<typeof READ>;
  time: Work<typeof TIME>;
}): Handler[] {
  return [
    handler(kind(PACE.name, pace, z.unknown()), async ({ until, ...job }, context) =>
      formerPace(await work.pace({ ...job, untilMs: until && DISTURBED * until.usualMs }, context)),
    ),
    handler(kind(READ.name, read, z.unknown()), async ({ effort: { leastShare }, ...job }, context) => {
      const effort = { ...KERNEL_EFFORT, leastShare, mostShare: 1 };
      const { pace, readings } = await work.read({ ...job, effort }, context);
      const multiples = readings.map((reading) => {
        if ('failure' in reading) return reading;
        const { taken, samples, errorMs, cpuFallback } = reading;
        const [value, error, ...all] = [taken.ms, errorMs, ...samples].map(
          (ms) => (ms * factorTo(pace.quiet, taken)) / pace.quiet[SMALL],
        );
        return { samples: all, value, error, referenceMs: taken.beside[SMALL], cpuFallback };
      });
      return { pace: formerPace(pace), readings: multiples };
    }),
    handler(kind(TIME.name, TIME.input, z.unknown()), async (job, context) =>
      (await work.time(job, context)).map((timing) => {
        if ('failure' in timing) return timing;
        const { medianMs, p90Ms, p99Ms, minMs, runs, cpuFallback } = timing;
        return { medianMs, p90Ms, p99Ms, minMs, runs, cpuFallback };
      }),
    ),
  ];
}
