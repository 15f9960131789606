import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { derive, randomAssignment } from '../../src/graph/derive.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { withLoaded } from '../../src/runtime/rounds.js';
import { runnableModel } from '../../src/runtime/runnable.js';
import { withTarget } from '../../src/runtime/target.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { expectClose } from '../helpers/compare.js';
import { gatedSum } from '../helpers/gated-sum.js';
import { awkwardNetwork, randomBatch, scrambledWeights, trainerOf } from '../helpers/models.js';

beforeAll(() => selectBackend({ backend: 'builtin', threads: 2 }, ignoreProgress));

function predicted(graph, weights, batch, assignment?) {
  const trainer = trainerOf(graph, weights);
  const logits = trainer.outputs(batch, assignment)[0].values;
  trainer.dispose();
  return logits;
}

async function inOnnxRuntime(target, model, { inputs: [{ values, shape }] }) {
  const input = tf.tidy(() => {
    const channelsFirst = tf.transpose(tf.tensor(values, shape), [0, 3, 1, 2]);
    return { shape: channelsFirst.shape, values: channelsFirst.dataSync() };
  });
  return (await withLoaded(target, [runnableModel(model)], ([id]) => target.run(id, { input }))).logits;
}

describe.each(['cpu', 'wasm'])('masked supernet = derived network = ONNX Runtime on %s', (provider) => {
  test.each([
    ['mbconv', 10],
    ['proxyless', 2],
  ])('for random architectures and image sizes of %s', (name, count) =>
    withTarget(loadProfile(provider), async (target) => {
      for (const seed of range(count)) {
        const random = new Random(provider, name, seed);
        const space = buildSpace(name, {
          input: [1 + random.below(3), 9 + random.below(28), 9 + random.below(28)],
          classes: 3 + random.below(9),
        });
        const weights = scrambledWeights(space, seed);
        const assignment = randomAssignment(space, random);
        const batch = randomBatch(space, 2 + random.below(2), random);
        const model = derive(space, weights, assignment);
        const gates = space.decisions.map(({ name, options }) =>
          options.map((_, option) => Number(option === assignment[name])),
        );

        const masked = tf.tidy(() => gatedSum(space, weights, batch, gates, 'stored').dataSync());
        expectClose(predicted(space, weights, batch, assignment), masked, 1e-4, 'the live path');
        expectClose(predicted(model.graph, model.weights, batch), masked, 1e-4, 'the derived network');
        expectClose(await inOnnxRuntime(target, model, batch), masked, 1e-4, 'the export');
        // The comparison can tell architectures apart.
        const other = predicted(space, weights, batch, randomAssignment(space, random));
        expect(() => expectClose(other, masked, 1e-3)).toThrow();
      }
    }),
  );

  test('for dilation, groups, uneven padding and pooling', () =>
    withTarget(loadProfile(provider), async (target) => {
      const graph = awkwardNetwork();
      const [weights, batch] = [scrambledWeights(graph, 1), randomBatch(graph, 3, new Random(1))];
      expectClose(await inOnnxRuntime(target, { graph, weights }, batch), predicted(graph, weights, batch));
    }));
});
