/** Sliding windows: their geometry, and pooling. */
import * as tf from '@tensorflow/tfjs';
import { product } from '../../support/numbers.js';
import { VALUE_COST } from '../builtin/backend.js';
import type { FastKernel, FastKernels } from './kernel.js';

export type Geometry = tf.backend_util.Conv2DInfo;
type Shape4 = [number, number, number, number];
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

/** The arguments that a kernel takes as its WINDOW. */
export function windowOf(g: Geometry): number[] {
  const [input, output] = [
    [g.batchSize, g.inHeight, g.inWidth, g.inChannels],
    [g.outHeight, g.outWidth],
  ];
  return input.concat(
    output,
    g.filterHeight,
    g.filterWidth,
    g.strideHeight,
    g.strideWidth,
    g.padInfo.top,
    g.padInfo.left,
  );
}

function pooling(kernel: 'pool' | 'poolGradient', isMax: boolean): FastKernel<tf.MaxPoolAttrs> {
  return (backend, inputs, { filterSize, strides, pad, dimRoundingMode }) => {
    const forward = kernel === 'pool';
    const operands = forward ? [inputs.x] : [inputs.input, inputs.dy];
    const shape = operands[0].shape as Shape4;
    const g = tf.backend_util.computePool2DInfo(shape, filterSize, strides, 1, pad, dimRoundingMode);
    const { info, address } = backend.output(forward ? g.outShape : g.inShape);
    const imageCost = product(g.outShape.slice(1)) * g.filterHeight * g.filterWidth * VALUE_COST;
    backend.run(kernel, g.batchSize, imageCost, ...windowOf(g), ...operands, address, Number(isMax));
    return info;
  };
}

export const POOLING_KERNELS: FastKernels = {
  MaxPool: pooling('pool', true),
  AvgPool: pooling('pool', false),
  MaxPoolGrad: pooling('poolGradient', true),
  AvgPoolGrad: pooling('poolGradient', false),
};
