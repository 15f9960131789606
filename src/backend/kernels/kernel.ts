import type * as tf from '@tensorflow/tfjs';
import type { BuiltinBackend } from '../builtin/backend.js';

/** A sum over rows is cut into at most this many parts, which threads share out. */
export const MOST_SUMS = 32;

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

/** What a kernel does to its sums as it stores them: it adds an offset for each channel, and clips. */
export type Finish = [offset: number, low: number, high: number];
export const AS_IT_IS: Finish = [0, -Infinity, Infinity];
