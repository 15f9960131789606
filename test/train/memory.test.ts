import * as tf from '@tensorflow/tfjs';
import { expect, test, vi } from 'vitest';
import { gradientsOf } from '../../src/backend/gradients.js';
import { selectBackend } from '../../src/backend/select.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { forward } from '../../src/train/forward.js';
import { largestBatch } from '../../src/train/memory.js';

test.each([1, 4])(
  'the largest batch of %i attentions over a long sequence fits, and fills a third at least',
  async (layers) => {
    await selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress);
    const [b, memoryBytes] = [new GraphBuilder('long'), 2 ** 24];
    const attend = (x) =>
      b.op('Attention', [x, b.op('Transpose', [x], { perm: [0, 1, 3, 2] }), x], { scale: 1 });
    const graph = b.build({ y: range(layers).reduce(attend, b.input('x', [2, 200, 4])) });
    const [region] = tf.backend().heap.regions;
    const reach = vi.spyOn(region, 'reach');
    tf.tidy(() => {
      const x = tf.ones([largestBatch(graph, memoryBytes), 200, 4, 2]);
      gradientsOf(() => tf.sum(forward(graph, new Map(), [x], { statistics: 'stored' })[0]), [x]);
    });
    const peak = Math.max(...reach.mock.calls.flat()) - region.start;
    reach.mockRestore();
    expect(peak).toBeLessThan(memoryBytes);
    expect(peak).toBeGreaterThan(memoryBytes / 3);
  },
);

test('300 million weights fit in 4 GB only when frozen, and 200 million only without a teacher', () => {
  const dense = (inputs) => {
    const b = new GraphBuilder('wide');
    return b.build({ y: b.op('Gemm', [b.input('x', [inputs]), b.weight('matrix', [10_000, inputs])], {}) });
  };
  const [large, medium] = [dense(30_000), dense(20_000)];
  expect(largestBatch(large, 2 ** 32)).toBeLessThan(0);
  expect(largestBatch(large, 2 ** 32, { frozen: new Set(Object.keys(large.weights)) })).toBeGreaterThan(64);
  expect(largestBatch(medium, 2 ** 32)).toBeGreaterThan(64);
  expect(largestBatch(medium, 2 ** 32, { teacher: { graph: medium } })).toBeLessThan(0);
});
