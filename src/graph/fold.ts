import { grouped } from '../support/numbers.js';
import { countReaders, type Model, type Network, type OpNode, type Weights } from './ir.js';
import { channelAxis, hasTrait } from './ops.js';
import { weightsFor, withUsedWeights } from './weights.js';

interface Fold {
  layer: OpNode;
  norm: OpNode<'BatchNormalization'>;
  /** Names for the folded weights. */
  weight: string;
  bias: string;
}

/** By layer, the batch norm that alone reads its result. Folding copies no weight that layers share. */
function normsToFold(graph: Network, readers: Map<string, number>): Map<OpNode, Fold['norm']> {
  const norms = new Map(
    graph.nodes.flatMap((node) => (node.op === 'BatchNormalization' ? [[node.inputs[0], node]] : [])),
  );
  const normOf = (layer: OpNode): Fold['norm'] | undefined =>
    channelAxis(layer) === 1 && readers.get(layer.outputs[0]) === 1 ? norms.get(layer.outputs[0]) : undefined;
  const formOf = (layer: OpNode): string =>
    JSON.stringify([layer.inputs.slice(1), normOf(layer)?.inputs.slice(1), normOf(layer)?.attributes]);
  const byWeight = grouped(
    graph.nodes.filter((node) => hasTrait(node, 'layer')),
    ({ inputs }) => inputs[1],
  );
  const alike = [...byWeight.values()].filter((layers) => new Set(layers.map(formOf)).size === 1);
  return new Map(alike.flat().flatMap((layer) => (normOf(layer) ? [[layer, normOf(layer)!]] : [])));
}

function plan(graph: Network): { graph: Network; folds: Fold[] } {
  const readers = countReaders(graph);
  const norms = normsToFold(graph, readers);
  const folded = new Set<OpNode>(norms.values());
  const shapes = { ...graph.weights };
  /** By the layer's own weight. */
  const folds = new Map<string, Fold>();
  const renames = new Map<string, string>();
  const fresh = (name: string): string => (readers.has(name) ? fresh(`${name}.folded`) : name);
  const nodes = graph.nodes.flatMap((layer) => {
    const norm = norms.get(layer);
    if (!norm) return folded.has(layer) ? [] : layer;
    const [[x, own], [result]] = [layer.inputs, layer.outputs];
    if (!folds.has(own))
      folds.set(own, { layer, norm, weight: fresh(`${result}.weight`), bias: fresh(`${result}.bias`) });
    const { weight, bias } = folds.get(own)!;
    shapes[weight] = shapes[own];
    shapes[bias] = [shapes[own][0]];
    renames.set(result, norm.outputs[0]);
    return { ...layer, inputs: [x, weight, bias], outputs: norm.outputs };
  });
  // A node may still read the shape of a layer's own result.
  const renamed = nodes.map((node) => ({
    ...node,
    inputs: node.inputs.map((name) => renames.get(name) ?? name),
  }));
  return {
    graph: withUsedWeights({ ...graph, nodes: renamed, weights: shapes }),
    folds: [...folds.values()],
  };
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
