import type * as tf from '@tensorflow/tfjs';
import { sumTo } from '../broadcast.js';
import { roundUp, type BuiltinBackend } from '../builtin/backend.js';
import { differentiable } from '../differentiable.js';
import type { Attention } from '../engine.js';
import { broadcastStrides } from './copy.js';
import { evenly } from './matmul.js';

/** The queries whose scores are held at a time. */
const BLOCK_QUERIES = 96;

/** One pass each way, which keeps nothing but its inputs. */
export function attention(
  backend: BuiltinBackend,
  [q, k, v]: tf.Tensor[],
  { heads, scale, bias }: Attention,
): tf.Tensor {
  const [[batch, queries, keyRow], [, keys, valueRow]] = [q.shape, v.shape] as number[][];
  const [keySize, valueSize, scores] = [keyRow / heads, valueRow / heads, [batch, heads, queries, keys]];
  const block = evenly(queries, BLOCK_QUERIES, 24);
  const steps = broadcastStrides(bias?.shape ?? [], scores);
  const settings = [heads, queries, keys, keySize, valueSize, block, ...steps, scale];
  const [line, sizes] = [roundUp(keys), roundUp(keySize) + roundUp(valueSize)];

  function run(
    kernel: 'attention' | 'attentionGradient',
    inputs: (tf.Tensor | undefined)[],
    ...rest: (tf.Tensor | undefined)[]
  ): void {
    backend.withRoom(2 * (block + sizes) * line + block * sizes, (room) =>
      backend.run(kernel, batch * heads, queries * keys * sizes, ...inputs, ...settings, ...rest, ...room),
    );
  }

  function gradients(dy: tf.Tensor, inputs: tf.Tensor[]): (() => tf.Tensor)[] {
    const outputs = [q, k, v].map(({ shape }) => backend.tensor(shape));
    run('attentionGradient', inputs, dy, ...outputs, undefined);
    function byBias(): tf.Tensor {
      const byScores = backend.tensor(scores);
      run('attentionGradient', inputs, dy, undefined, undefined, undefined, byScores);
      return sumTo(byScores, bias!.shape);
    }
    return [...outputs.map((each) => () => each), byBias];
  }

  return differentiable([q, k, v, bias], () => {
    const [value, saved] = [backend.tensor([batch, queries, valueRow]), [q, k, v, bias]];
    run('attention', saved, value);
    return { value, saved, gradients };
  });
}
