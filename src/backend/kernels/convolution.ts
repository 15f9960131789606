/** tfjs's kernels for dense and depthwise convolutions. */
import type * as tf from '@tensorflow/tfjs';
import type { BuiltinBackend } from '../builtin/backend.js';
import * as dense from './dense.js';
import * as depthwise from './depthwise.js';
import { AS_IT_IS, type FastKernel, type FastKernels } from './kernel.js';
import { convGeometry, type Geometry, type WindowAttrs } from './window.js';

type Attrs = WindowAttrs & Record<'inputShape' | 'filterShape', number[]>;

function written(
  backend: BuiltinBackend,
  operands: tf.TensorInfo[],
  shape: number[],
  write: (addresses: number[]) => void,
): tf.TensorInfo {
  const { info, address } = backend.output(shape);
  write([...operands.map((each) => backend.addressOf(each)), address]);
  return info;
}

function kernelsOf(name: string, kind: typeof dense): FastKernels {
  const geometry = (input: number[], filter: number[], attrs: WindowAttrs): Geometry | undefined =>
    kind === dense || filter[3] === 1 ? convGeometry(input, filter, attrs, kind !== dense) : undefined;
  const kernels: Record<string, FastKernel<Attrs>> = {
    [name]: (backend, { x, filter }, attrs) => {
      const g = geometry(x.shape, filter.shape, attrs);
      return g && written(backend, [x, filter], g.outShape, (at) => kind.convolve(backend, g, at, AS_IT_IS));
    },
    [`${name}BackpropFilter`]: (backend, { x, dy }, attrs) => {
      const g = geometry(x.shape, attrs.filterShape, attrs);
      return g && written(backend, [x, dy], attrs.filterShape, (at) => kind.filterGradient(backend, g, at));
    },
    [`${name}BackpropInput`]: (backend, { dy, filter }, attrs) => {
      const g = geometry(attrs.inputShape, filter.shape, attrs);
      return g && written(backend, [dy, filter], g.inShape, (at) => kind.inputGradient(backend, g, at));
    },
  };
  return kernels;
}

export const CONVOLUTION_KERNELS: FastKernels = {
  ...kernelsOf('Conv2D', dense),
  ...kernelsOf('DepthwiseConv2dNative', depthwise),
};
