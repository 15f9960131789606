import { expect, test, vi } from 'vitest';
import { predict } from '../../src/latency/predict.js';
import { judge } from '../../src/quality/verdict.js';
import { runnableGraph } from '../../src/runtime/runnable.js';
import { buildArchitecture } from '../../src/spaces/registry.js';
import { simulatedTable, simulatedTarget, trueMs } from '../helpers/simulated-device.js';

const graph = buildArchitecture('reference-28', { classes: 5 });
const table = await simulatedTable([graph]);

async function judged(slowness, share, isRelative) {
  const [target, onProgress] = [simulatedTarget(slowness), vi.fn()];
  const runTarget = { profile: target.profile, table, budgetMs: trueMs(graph) / share, isRelative };
  const { verdict } = await judge(target, runTarget, graph, runnableGraph(graph), onProgress);
  const said = onProgress.mock.calls.flatMap(([{ type, message }]) => (message ? `${type}: ${message}` : []));
  return { verdict, said };
}

test.each([
  { slowness: 1, share: 0.93, met: true, judgedBy: 'quiet', said: [] },
  { slowness: 1, share: 1.05, met: false, judgedBy: 'quiet', said: [] },
  {
    slowness: 1.1,
    share: 0.93,
    met: true,
    judgedBy: 'quiet',
    said: [/^note: .*kept once the machine is quiet/],
  },
  {
    slowness: 1.5,
    share: 0.93,
    met: true,
    judgedBy: 'corrected',
    said: [/^warning: .*busy.*corrected.*kept once/],
  },
  {
    slowness: 1.5,
    share: 1.05,
    met: false,
    judgedBy: 'corrected',
    said: [/within the error of that correction/],
  },
  { slowness: 1.5, share: 1.3, met: false, judgedBy: 'corrected', said: [/on a quiet machine too/] },
])('a busy machine is told from a slow model (%o)', async ({ slowness, share, met, judgedBy, said }) => {
  for (const isRelative of [false, true]) {
    expect(await judged(() => slowness, share, isRelative)).toEqual({
      verdict: {
        profile: 'cpu',
        budgetMs: trueMs(graph) / share,
        predictedMs: predict(table, graph).latencyMs,
        measuredMs: expect.closeTo(trueMs(graph), 2),
        medianMs: expect.closeTo(slowness * trueMs(graph), 2),
        judgedBy,
        met,
      },
      said: said.map((pattern) => expect.stringMatching(pattern)),
    });
  }
});

test.each([
  { isRelative: true, speed: 0.8, share: 1.05, factor: 0.8, met: false, said: [/^note: .*the same share/] },
  { isRelative: true, speed: 3, share: 0.93, factor: 3, met: true, said: [/^warning: .*the same share/] },
  {
    isRelative: false,
    speed: 0.8,
    share: 1.05,
    factor: 1,
    met: true,
    said: [/^warning: .*Profile it again/],
  },
  { isRelative: false, speed: 3, share: 0.93, factor: 1, met: false, said: [/^warning: .*Profile it again/] },
])(
  "where the undisturbed machine is not the table's, only a relative budget follows it (%o)",
  async ({ isRelative, speed, share, factor, met, said }) => {
    expect(await judged(() => speed, share, isRelative)).toMatchObject({
      verdict: {
        budgetMs: expect.closeTo((factor * trueMs(graph)) / share, 2),
        predictedMs: expect.closeTo(factor * predict(table, graph).latencyMs, 2),
        measuredMs: expect.closeTo(speed * trueMs(graph), 2),
        met,
      },
      said: said.map((pattern) => expect.stringMatching(pattern)),
    });
  },
);

test('without a runtime, the verdict says that it rests on the prediction', async () => {
  const target = { profile: table.profile, table, budgetMs: 2 * trueMs(graph), isAtHand: true };
  const { verdict } = await judge(undefined, target, graph, runnableGraph(graph), () => {});
  expect(verdict).toMatchObject({ measuredMs: null, judgedBy: 'prediction', met: true });
});
