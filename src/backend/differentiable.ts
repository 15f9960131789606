import * as tf from '@tensorflow/tfjs';

export interface Recorded {
  value: tf.Tensor;
  /** What the gradients read. The tape keeps these alive, and nothing else that the op made. */
  saved?: (tf.Tensor | undefined)[];
  /** One for each input. Only those that the loss needs are called. */
  gradients(dy: tf.Tensor, saved: tf.Tensor[]): (() => tf.Tensor | undefined)[];
}

interface Recorder {
  runKernelFunc(op: {
    inputs: Record<string, tf.Tensor | undefined>;
    forwardFunc(backend: unknown, save: tf.GradSaveFunc): tf.Tensor;
    backwardsFunc(dy: tf.Tensor, saved: tf.Tensor[]): object;
  }): tf.Tensor;
}

/**
 * Puts `run` on the tape as one op. Unlike `tf.customGrad`, it takes absent inputs, and computes no gradient for a
 * frozen weight or a constant.
 */
export function differentiable(inputs: (tf.Tensor | undefined)[], run: () => Recorded): tf.Tensor {
  let op: Recorded;
  return (tf.engine() as unknown as Recorder).runKernelFunc({
    inputs: Object.fromEntries(Object.entries(inputs).filter(([, input]) => input)),
    forwardFunc(_, save) {
      op = run();
      if (op.saved) save(op.saved.filter((each) => each !== undefined));
      return op.value;
    },
    backwardsFunc(dy, kept) {
      let next = 0;
      return op.gradients(dy, (op.saved ?? []).map((each) => each && kept[next++]) as tf.Tensor[]);
    },
  });
}
