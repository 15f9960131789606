/**
 * Backpropagation over tfjs's tape. tfjs's own keeps every activation and every gradient until it is done. This one
 * frees each once it has been used, which halves a step's memory and lets it write to memory that is still cached.
 */
import * as tf from '@tensorflow/tfjs';

type Tape = NonNullable<ReturnType<typeof tf.engine>['state']['activeTape']>;

/** The gradients whose handles are freed once the node that they reach is done. */
export const SPENT = new WeakSet<tf.Tensor>();

/** Runs `work` with a new tape, to which tfjs then adds every op. */
function recorded(tape: Tape, work: () => tf.Scalar): tf.Scalar {
  const { state } = tf.engine();
  const { activeTape, gradientDepth } = state;
  Object.assign(state, { activeTape: tape, gradientDepth: 1 });
  try {
    return tf.tidy(work);
  } finally {
    Object.assign(state, { activeTape, gradientDepth });
  }
}

/** The ids of `sources` and of all that was computed from them. */
function descendants(tape: Tape, sources: tf.Tensor[]): Set<number> {
  const ids = new Set(sources.map(({ id }) => id));
  for (const { inputs, outputs } of tape)
    if (Object.values(inputs).some(({ id }) => ids.has(id))) for (const { id } of outputs) ids.add(id);
  return ids;
}

/** The gradients of a node's `wanted` inputs. Each has a handle of its own, so that it can be freed by itself. */
function throughNode(node: Tape[number], dys: tf.Tensor[], wanted: string[]): tf.Tensor[] {
  if (!node.gradient) throw new Error(`tfjs has no gradient for ${node.kernelName}.`);
  return tf.tidy(() => {
    const gradientOf = node.gradient!(dys);
    const scope = tf.engine().state.activeScope.id;
    const gradients: tf.Tensor[] = [];
    for (const name of wanted) {
      if (!(name in gradientOf)) throw new Error(`tfjs has no gradient for ${name} of ${node.kernelName}.`);
      const dx = gradientOf[name]();
      tf.util.assertShapesMatch(dx.shape, node.inputs[name].shape, `The gradient of ${node.kernelName}:`);
      gradients.push(dx.scopeId === scope && !dx.kept && !gradients.includes(dx) ? dx : tf.clone(dx));
    }
    return gradients;
  });
}

/**
 * The value of `loss`, and its gradient by each of `sources`, which is undefined where it does not depend on one.
 * Call it inside `tf.tidy`, which frees the results.
 */
export function gradientsOf(
  loss: () => tf.Scalar,
  sources: tf.Tensor[],
): { value: tf.Scalar; grads: (tf.Tensor | undefined)[] } {
  const tape: Tape = [];
  try {
    const value = recorded(tape, loss);
    const dependent = descendants(tape, sources);
    const sourceIds = new Set(sources.map(({ id }) => id));
    const sums = new Map<number, tf.Tensor>([[value.id, tf.ones(value.shape)]]);
    function add({ id }: tf.Tensor, dx: tf.Tensor): void {
      const before = sums.get(id);
      sums.set(id, before ? tf.add(before, dx) : dx);
      if (before) tf.dispose([before, dx]);
    }
    for (let node; (node = tape.at(-1)); tape.pop()) {
      const { inputs, outputs, saved = [] } = node;
      const dys = outputs.map(({ id }) => sums.get(id));
      const wanted = Object.keys(inputs).filter((name) => dependent.has(inputs[name].id));
      const spent = outputs.flatMap(({ id }, index) => (sourceIds.has(id) ? [] : (dys[index] ?? [])));
      for (const dy of spent) SPENT.add(dy);
      if (wanted.length > 0 && dys.some(Boolean))
        throughNode(node, dys as tf.Tensor[], wanted).forEach((dx, index) => add(inputs[wanted[index]], dx));
      for (const tensor of [...spent, ...saved]) tensor.dispose();
    }
    return { value, grads: sources.map(({ id }) => sums.get(id)) };
  } finally {
    for (const { saved } of tape) tf.dispose(saved);
  }
}
