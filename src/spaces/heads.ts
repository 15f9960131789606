/** How a network ends: in one row of values for an example, or in values for each of its positions. */
import type { GraphBuilder, Value } from '../graph/builder.js';
import { sameShape } from '../graph/ops.js';
import { clamp } from '../support/numbers.js';

const DENSE_WIDTHS = { least: 16, most: 64, step: 8 };

const extentOf = ({ shape }: Pick<Value, 'shape'>): readonly number[] => shape.slice(2);

/** ONNX rounds the scaled length down, and in single precision `to / from` can fall just short. */
function scaleBetween(from: number, to: number): number {
  const scale = Math.fround(to / from);
  return from * scale < to ? Math.fround(scale * (1 + 2 ** -23)) : scale;
}

/** `x` at the resolution of `like`. */
export function enlarged(
  b: GraphBuilder,
  x: Value,
  like: Pick<Value, 'shape'>,
  mode: 'nearest' | 'linear',
): Value {
  if (sameShape(extentOf(x), extentOf(like))) return x;
  return b.op('Resize', [x], {
    mode,
    scales: extentOf(x).map((from, axis) => scaleBetween(from, extentOf(like)[axis])),
    coordinate_transformation_mode: mode === 'nearest' ? 'asymmetric' : 'half_pixel',
    nearest_mode: 'floor',
  });
}

export function pooledHead(b: GraphBuilder, x: Value, outputs: number): Value {
  const features = b.op('Flatten', [b.op('GlobalAveragePool', [x], {})], {});
  return b.scope('classifier', () => b.linear(features, outputs));
}

/**
 * Brings `x` back to the resolution of the input. Enlarging alone would blur every edge, so it adds what an early
 * map of the network and then the input itself show at each position.
 */
export function denseHead(
  b: GraphBuilder,
  x: Value,
  { input, early }: { input: Value; early?: Value },
  outputs: number,
  widen: (channels: number) => number,
): Value {
  const { least, most, step } = DENSE_WIDTHS;
  const usual = clamp(step * Math.ceil(outputs / step), least, most);
  const isFiner = (map: Value, than: Value): boolean =>
    extentOf(map).some((size, axis) => size > extentOf(than)[axis]);
  const guides = [...(early && isFiner(input, early) ? [early] : []), input].filter((map) => isFiner(map, x));
  const features = guides.reduce(
    (coarse, guide, index) =>
      b.scope(`up${index + 1}`, () => {
        const channels = widen(usual);
        const context = b.scope('coarse', () => b.batchNorm(b.conv(coarse, { channels })));
        const kernel = guide === input ? 3 : 1;
        const detail = b.scope('fine', () => b.batchNorm(b.conv(guide, { channels, kernel })));
        const joined = b.relu6(b.op('Add', [detail, enlarged(b, context, guide, 'linear')], {}));
        return b.scope('depthwise', () =>
          b.relu6(b.batchNorm(b.conv(joined, { channels, kernel: 3, groups: channels }))),
        );
      }),
    x,
  );
  return b.scope('output', () => b.conv(features, { channels: outputs, hasBias: true }));
}
