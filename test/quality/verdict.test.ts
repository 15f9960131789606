import { expect, test, vi } from 'vitest';
import { predict } from '../../src/latency/predict.js';
import { judge } from '../../src/quality/verdict.js';
import { runnableGraph } from '../../src/runtime/runnable.js';
import { buildArchitecture } from '../../src/spaces/registry.js';
import { simulatedTable, simulatedTarget, trueMs } from '../helpers/simulated-device.js';

const graph = buildArchitecture('reference-28', { classes: 5 });
const table = await simulatedTable([graph]);

test.each([
  { isRelative: false, slowness: 1, share: 0.93, factor: 1, met: true, said: [] },
  { isRelative: false, slowness: 1.1, share: 0.93, factor: 1, met: false, said: ['warning'] },
  { isRelative: true, slowness: 1.02, share: 0.93, factor: 1, met: true, said: [] },
  { isRelative: true, slowness: 1.1, share: 0.93, factor: 1.1, met: true, said: ['note'] },
  { isRelative: true, slowness: 0.8, share: 1.05, factor: 0.8, met: false, said: ['note'] },
  { isRelative: true, slowness: 1.5, share: 0.93, factor: 1.5, met: true, said: ['warning'] },
])(
  'only a relative budget follows the machine, and says so (%o)',
  async ({ isRelative, slowness, share, factor, met, said }) => {
    const [target, onProgress] = [simulatedTarget(() => slowness), vi.fn()];
    const runTarget = { profile: target.profile, table, budgetMs: trueMs(graph) / share, isRelative };
    const { verdict } = await judge(target, runTarget, graph, runnableGraph(graph), onProgress);
    expect(verdict).toEqual({
      profile: 'cpu',
      budgetMs: expect.closeTo(factor * runTarget.budgetMs, 2),
      predictedMs: expect.closeTo(factor * predict(table, graph).latencyMs, 2),
      measuredMs: expect.closeTo(slowness * trueMs(graph), 2),
      met,
    });
    expect(onProgress.mock.calls.map(([{ type }]) => type).filter((type) => type !== 'progress')).toEqual(
      said,
    );
  },
);
