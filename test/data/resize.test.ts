import * as tf from '@tensorflow/tfjs';
import { expect, test } from 'vitest';
import { resized } from '../../src/data/pixels/resize.js';
import { product, range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';

test.each([
  { shape: [3, 5, 7], scale: 4, size: [20, 28] },
  { shape: [1, 4, 6], scale: 2.5, size: [10, 9] },
  { shape: [2, 8, 3], scale: 3, size: [6, 9] },
  { shape: [3, 1, 1], scale: 4, size: [4, 4] },
])("enlarging $shape to $size gives the centre of tfjs's bilinear resize", async ({ shape, scale, size }) => {
  await tf.setBackend('cpu');
  const [channels, height, width] = shape;
  const pixels = Uint8Array.from(new Random('resize').floats(product(shape), 0, 256));
  const covering = [height * scale, width * scale];
  const corner = covering.map((length, axis) => (length - size[axis]) / 2);
  const whole = tf.image.resizeBilinear(
    tf.tensor3d([...pixels], [height, width, channels]),
    covering,
    false,
    true,
  );
  const expected = tf.slice(whole, [...corner, 0], [...size, channels]).dataSync();
  const actual = resized({ shape, pixels }, ...size).pixels;
  expect(actual).toHaveLength(expected.length);
  expect(Math.max(...expected.map((value, index) => Math.abs(value - actual[index])))).toBeLessThan(0.501);
});

test('shrinking samples a ramp at the centres of the new pixels, and averages away fine stripes', () => {
  const pixels = Uint8Array.from(range(8 * 32), (at) => 4 * (at % 32) + 100 * (at % 2));
  const row = [...resized({ shape: [1, 8, 32], pixels }, 2, 8).pixels.subarray(0, 8)];
  expect(row.slice(1, 7)).toEqual(range(6).map((x) => 4 * (4 * (x + 1) + 1.5) + 50));
});
