import * as tf from '@tensorflow/tfjs';
import { product } from '../../support/numbers.js';
import { VALUE_COST } from '../builtin/backend.js';
import type { FastKernel, FastKernels } from './kernel.js';
import { withWindow, type Shape4 } from './window.js';

function pooling(kernel: 'pool' | 'poolGradient', isMax: boolean): FastKernel<tf.MaxPoolAttrs> {
  return (backend, inputs, { filterSize, strides, pad, dimRoundingMode }) => {
    const forward = kernel === 'pool';
    const operands = forward ? [inputs.x] : [inputs.input, inputs.dy];
    const shape = operands[0].shape as Shape4;
    const g = tf.backend_util.computePool2DInfo(shape, filterSize, strides, 1, pad, dimRoundingMode);
    const { info, address } = backend.output(forward ? g.outShape : g.inShape);
    const imageCost = product(g.outShape.slice(1)) * g.filterHeight * g.filterWidth * VALUE_COST;
    withWindow(backend, g, (window) => {
      const addresses = operands.map((operand) => backend.addressOf(operand));
      backend.pool.run(kernel, g.batchSize, imageCost, [window, ...addresses, address, Number(isMax)]);
    });
    return info;
  };
}

export const POOLING_KERNELS: FastKernels = {
  MaxPool: pooling('pool', true),
  AvgPool: pooling('pool', false),
  MaxPoolGrad: pooling('poolGradient', true),
  AvgPoolGrad: pooling('poolGradient', false),
};
