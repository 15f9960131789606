import * as tf from '@tensorflow/tfjs';
import { forward } from '../../src/train/forward.js';
import { toTrainingLayout } from '../../src/train/layout.js';

/** A supernet by its definition, m(x) = Σ gᵢ·oᵢ(x): every path runs, node by node, so nothing is fused either. */
export function gatedSum(space, weights, batch, gates, statistics) {
  const values = new Map([[space.inputs[0].name, tf.tensor(batch.inputs[0].values, batch.inputs[0].shape)]]);
  function run(node) {
    const inputs = node.inputs.map((name) => {
      if (values.has(name)) return [name, values.get(name)];
      const weight = toTrainingLayout(space.weights[name], weights.get(name));
      return [name, tf.tensor(weight.values, weight.shape)];
    });
    const [output] = forward(
      { ...space, inputs: [], nodes: [node], outputs: node.outputs },
      new Map(inputs),
      [],
      {
        statistics,
      },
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
