import type * as tf from '@tensorflow/tfjs';
import type { BuiltinBackend } from '../builtin/backend.js';

/**
 * A SIMD replacement for a tfjs kernel. It gets non-empty float32 inputs only, and returns undefined for a
 * variant that it does not cover, which tfjs's CPU kernel then computes.
 */
export type FastKernel<Attrs = never> = (
  backend: BuiltinBackend,
  inputs: Record<string, tf.TensorInfo>,
  attrs: Attrs,
) => tf.TensorInfo | tf.TensorInfo[] | undefined;

export type FastKernels = Record<string, FastKernel>;

export function roundUp(value: number, multiple: number): number {
  return Math.ceil(value / multiple) * multiple;
}
