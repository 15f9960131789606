import * as tf from '@tensorflow/tfjs';
import type { BuiltinBackend } from '../builtin/backend.js';

export type Geometry = tf.backend_util.Conv2DInfo;
export type Shape4 = [number, number, number, number];
export type WindowAttrs = Pick<tf.Conv2DAttrs, 'strides' | 'pad' | 'dimRoundingMode'> &
  Partial<tf.Conv2DAttrs>;

/** The geometry of a convolution, unless it is dilated or not NHWC. */
export function convGeometry(
  input: number[],
  filter: number[],
  { strides, pad, dilations, dataFormat, dimRoundingMode }: WindowAttrs,
  depthwise: boolean,
): Geometry | undefined {
  if (dataFormat === 'NCHW' || !tf.backend_util.tupleValuesAreOne(dilations ?? 1)) return undefined;
  const { computeConv2DInfo } = tf.backend_util;
  return computeConv2DInfo(input as Shape4, filter as Shape4, strides, 1, pad, dimRoundingMode, depthwise);
}

/** Lays out the `Window` of `assembly/window.ts` while `use` runs. */
export function withWindow(backend: BuiltinBackend, g: Geometry, use: (window: number) => void): void {
  const fields = [
    ...[g.batchSize, g.inHeight, g.inWidth, g.inChannels, g.outHeight, g.outWidth],
    ...[g.filterHeight, g.filterWidth, g.strideHeight, g.strideWidth, g.padInfo.top, g.padInfo.left],
  ];
  backend.withScratch(fields.length, (window) => {
    backend.pool.run('storeWindow', 1, 1, [window, ...fields]);
    use(window);
  });
}
