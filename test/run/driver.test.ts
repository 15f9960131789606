/** A method that is nothing but a plan gets epochs, checkpoints, exact resuming and delivery from the driver. */
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { initialWeights } from '../../src/graph/weights.js';
import { searchOptions } from '../../src/methods/registry.js';
import { dataFor, problemOfData } from '../../src/options/problem.js';
import { drive } from '../../src/run/driver.js';
import { metersOf, targetsOf, withBudgets } from '../../src/run/targets.js';
import { prepareTraining } from '../../src/run/training.js';
import { INITIAL_CONTROLLER } from '../../src/search/controller.js';
import { buildArchitecture } from '../../src/spaces/registry.js';
import { abortable } from '../../src/support/call.js';
import { hastyProfile, scratch, stripesFolder } from '../helpers/files.js';

/** It learns the random number of each of its steps. */
function methodThatLogs(calls: string[], afterStep = () => {}) {
  async function prepare(request) {
    const { run, options, onProgress } = request;
    const data = await dataFor(options);
    const graph = buildArchitecture('reference-28', problemOfData(data, options));
    const targets = await targetsOf(request, options, { graph, flags: '' });
    return {
      context: await prepareTraining({ run, data, graph }, options, onProgress),
      ...withBudgets(targets, options.budget, metersOf(graph), onProgress),
      graph,
      init() {
        calls.push('init');
        return {
          weights: initialWeights(graph, 0),
          search: { strategy: [], controller: INITIAL_CONTROLLER },
        };
      },
      steps: (trainer, state) => ({
        step({ batch, rate, index, random }) {
          calls.push(`step ${index}`);
          state.strategy.push(random.uniform());
          afterStep();
          return { loss: trainer.step(batch, rate) };
        },
      }),
      settle(_, { weights }) {
        calls.push('settle');
        return { architecture: { choices: {}, graph }, weights };
      },
      findings: ({ strategy }) => ({ drawn: strategy }),
    };
  }
  return abortable((given, hooks) => drive('search', searchOptions, given, hooks, prepare));
}

test('a plan is followed phase by phase, and no phase is repeated on resuming', async () => {
  const data = stripesFolder({ train: 36, test: 6 });
  const options = { data, profile: hastyProfile(), budget: '50%params', verify: false, threads: 1 };
  const epochs = { batchSize: 16, searchEpochs: 2, epochs: 1 };
  const [calls, again] = [[], []];
  const whole = await methodThatLogs(calls)({ ...options, ...epochs, out: scratch('run') });
  expect(calls).toEqual(['init', 'step 0', 'step 1', 'step 2', 'step 3', 'settle']);
  expect(whole.history.map(({ phase }) => phase)).toEqual(['search', 'search', 'train']);
  expect(new Set(whole.drawn).size).toBe(4);
  const budget = Math.floor(whole.params / 2);
  expect(whole.limits).toEqual([{ unit: 'params', budget, value: whole.params, met: false }]);

  const [out, stop] = [scratch('run'), new AbortController()];
  const method = methodThatLogs(again, () => again.at(-1) === 'step 2' && stop.abort(new Error('enough')));
  await expect(method({ ...options, ...epochs, out }, { signal: stop.signal })).rejects.toThrow('enough');
  const resumed = await method({ out, resume: true });
  expect([resumed.drawn, resumed.history]).toEqual([whole.drawn, whole.history]);
  expect(readFileSync(resumed.files.model).equals(readFileSync(whole.files.model))).toBe(true);

  const longer = await method({ out, resume: true, epochs: 2 });
  expect([longer.drawn, longer.history.length]).toEqual([whole.drawn, 4]);
  expect(again).toEqual(calls);
});

test('a run that was measured over its budget stays so when it is resumed without timing', async () => {
  const data = stripesFolder({ train: 36, test: 6 });
  const options = { data, profile: hastyProfile(), budget: '50%params', verify: false, threads: 1 };
  const [method, out] = [methodThatLogs([]), scratch('run')];
  const first = await method({ ...options, batchSize: 16, searchEpochs: 1, epochs: 0, out });
  const measured = { ...first.targets[0], budgetMs: 1, measuredMs: 2, met: false };
  writeFileSync(first.files.result, JSON.stringify({ ...first, targets: [measured] }));
  expect(first.targets[0]).toMatchObject({ measuredMs: null, met: true });
  expect((await method({ out, resume: true, epochs: 1 })).targets).toEqual([measured]);
  expect((await method({ out, resume: true, verify: true })).targets[0].measuredMs).not.toBe(2);
});
