import { countReaders, type Model, type Network, type OpNode, type Weights } from './ir.js';
import { channelAxis, hasTrait } from './ops.js';
import { weightsFor, withUsedWeights } from './weights.js';

interface Fold {
  layer: OpNode;
  norm: OpNode<'BatchNormalization'>;
  /** Names for the folded weights; the originals may be shared with other nodes. */
  weight: string;
  bias: string;
}

function plan(graph: Network): { graph: Network; folds: Fold[] } {
  const readers = countReaders(graph);
  const positions = new Map<string, number>();
  const nodes: OpNode[] = [];
  const shapes = { ...graph.weights };
  const folds: Fold[] = [];
  const names = new Map<string, string[]>();
  const renames = new Map<string, string>();
  const fresh = (name: string): string => (readers.has(name) ? fresh(`${name}.folded`) : name);
  for (const node of graph.nodes) {
    const position = positions.get(node.inputs[0]);
    if (node.op !== 'BatchNormalization' || position === undefined || readers.get(node.inputs[0]) !== 1) {
      if (hasTrait(node, 'layer') && channelAxis(node) === 1) positions.set(node.outputs[0], nodes.length);
      nodes.push(node);
      continue;
    }
    const layer = nodes[position];
    // Layers that share their weights and those of their norms share the folded ones too.
    const key = JSON.stringify([layer.inputs.slice(1), node.inputs.slice(1), node.attributes]);
    if (!names.has(key))
      names.set(key, [`${layer.outputs[0]}.weight`, `${layer.outputs[0]}.bias`].map(fresh));
    const [weight, bias] = names.get(key)!;
    shapes[weight] = shapes[layer.inputs[1]];
    shapes[bias] = [shapes[weight][0]];
    nodes[position] = { ...layer, inputs: [layer.inputs[0], weight, bias], outputs: node.outputs };
    renames.set(node.inputs[0], node.outputs[0]);
    folds.push({ layer, norm: node, weight, bias });
  }
  // A node may still read the shape of a layer's own result.
  const renamed = nodes.map((node) => ({
    ...node,
    inputs: node.inputs.map((name) => renames.get(name) ?? name),
  }));
  return { graph: withUsedWeights({ ...graph, nodes: renamed, weights: shapes }), folds };
}

/** The shape of a network as it is deployed, for callers that have no weights. */
export function foldGraph(graph: Network): Network {
  return plan(graph).graph;
}

/** Merges each batch norm into the layer before it: W′ = Wγ/σ and b′ = (b − μ)γ/σ + β. */
export function foldBatchNorm(model: Model): Model {
  const { graph, folds } = plan(model.graph);
  const weights: Weights = new Map(model.weights);
  for (const { layer, norm, weight, bias } of folds) {
    const [scale, offset, mean, variance] = norm.inputs.slice(1).map((name) => weights.get(name)!);
    const factors = scale.map((gamma, c) => gamma / Math.sqrt(variance[c] + norm.attributes.epsilon));
    const values = weights.get(layer.inputs[1])!;
    const oldBias = weights.get(layer.inputs[2]);
    const perChannel = values.length / factors.length;
    weights.set(
      weight,
      values.map((value, i) => value * factors[Math.floor(i / perChannel)]),
    );
    weights.set(
      bias,
      offset.map((beta, c) => ((oldBias?.[c] ?? 0) - mean[c]) * factors[c] + beta),
    );
  }
  return { graph, weights: weightsFor(graph, weights) };
}
