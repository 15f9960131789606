import * as tf from '@tensorflow/tfjs';
import { inferShapes } from '../../src/graph/shapes.js';
import { forward } from '../../src/train/forward.js';
import { toTrainingLayout } from '../../src/train/layout.js';

/** A supernet by its definition, m(x) = Σ gᵢ·oᵢ(x): every path runs, node by node, so nothing is fused either. */
export function gatedSum(space, weights, batch, gates, statistics) {
  const values = new Map([[space.inputs[0].name, tf.tensor(batch.inputs[0].values, batch.inputs[0].shape)]]);
  const shapeOf = inferShapes(space);
  function run(node) {
    const [computed, stored] = [true, false].map((is) =>
      [...new Set(node.inputs)].filter((name) => values.has(name) === is),
    );
    const tensors = stored.map((name) => {
      const weight = toTrainingLayout(space.weights[name], weights.get(name));
      return [name, tf.tensor(weight.values, weight.shape)];
    });
    const inputs = computed.map((name) => ({ name, shape: shapeOf(name) }));
    const alone = { ...space, wiring: undefined, inputs, nodes: [node], outputs: node.outputs };
    const [output] = forward(
      alone,
      new Map(tensors),
      computed.map((name) => values.get(name)),
      { statistics },
    );
    values.set(node.outputs[0], output);
  }
  for (const node of space.nodes) {
    if (node.op !== 'Choice') {
      run(node);
      continue;
    }
    const row = gates[space.decisions.findIndex(({ name }) => name === node.decision)];
    node.candidates.forEach(({ nodes }) => nodes.forEach(run));
    values.set(
      node.outputs[0],
      tf.addN(node.candidates.map(({ output }, option) => tf.mul(values.get(output), row[option]))),
    );
  }
  return values.get(space.outputs[0]);
}
