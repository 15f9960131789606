/** The head of a trained model: the last layer, which makes scores or values of features. */
import { product, range } from '../support/numbers.js';
import type { Attributes, Model, Network, Op, OpNode, Shape } from './ir.js';
import { channelAxis, formatShape, hasTrait, isDense, sameShape } from './ops.js';
import { FLOAT_MAX } from './ops/activations.js';
import { inferShapes } from './shapes.js';
import { computedInputs, namer, producerOf } from './transfer.js';
import { initialWeights, trainedInputs, weightsFor, withUsedWeights } from './weights.js';

export interface Head {
  layer: OpNode;
  /** The softmax or sigmoid behind it. */
  squash?: OpNode;
}

/** A model without its head. Its one output holds features along `axis`. */
export interface Body extends Model {
  axis: number;
  /** The name of the output that the head gave, and what squashed it. */
  ending?: { output: string; squash?: OpNode };
}

/**
 * Looks behind the first output, through whatever only pools or rearranges. A layer that is followed by an activation
 * gives features, as that of a backbone does, unless a softmax shows that they are scores.
 */
export function headOf(graph: Network): Head | undefined {
  let squash: OpNode | undefined;
  for (let node = producerOf(graph, graph.outputs[0]); node;) {
    if (hasTrait(node, 'layer')) return isDense(node) ? { layer: node, squash } : undefined;
    const sources = computedInputs(graph, node);
    if (hasTrait(node, 'squashes')) squash ??= node;
    const passes =
      squash ?? (['commutes', 'pool', 'rearranges'] as const).some((trait) => hasTrait(node!, trait));
    if (sources.length !== 1 || !passes) return undefined;
    node = producerOf(graph, sources[0]);
  }
  return undefined;
}

/** The weights that the logits are in proportion to. None unless the head gives those itself, from weights of its own. */
export function logitWeights(graph: Network): string[] {
  const { layer, squash } = headOf(graph) ?? {};
  if (!layer || layer.outputs[0] !== (squash?.inputs[0] ?? graph.outputs[0])) return [];
  const names = layer.inputs.slice(1).filter(Boolean);
  const isOwn = (name: string): boolean =>
    name in graph.weights && graph.nodes.every((node) => node === layer || !node.inputs.includes(name));
  return names.every(isOwn) ? names : [];
}

/** What computes `output`, and nothing else. */
export function upTo({ graph, weights }: Model, output: string): Model {
  const needed = new Set([output]);
  const nodes = graph.nodes.toReversed().filter(({ inputs, outputs }) => {
    const isNeeded = outputs.some((name) => needed.has(name));
    if (isNeeded) for (const name of inputs) needed.add(name);
    return isNeeded;
  });
  const declared = graph.inputs.flatMap(({ name }) =>
    graph.signature?.[name] ? [[name, graph.signature[name]] as const] : [],
  );
  const cut = withUsedWeights({
    ...graph,
    nodes: nodes.reverse(),
    outputs: [output],
    ...(graph.halfOutputs && { halfOutputs: graph.halfOutputs.includes(output) ? [output] : undefined }),
    ...(graph.signature && { signature: Object.fromEntries(declared) }),
  });
  return { graph: cut, weights: weightsFor(cut, weights) };
}

/** Follows a value back to the layer or norm that made its channels. */
function featureAxisOf(graph: Network, value: string): number {
  const shapeOf = inferShapes(graph);
  const shape = shapeOf(value);
  for (let node = producerOf(graph, value); node; node = producerOf(graph, computedInputs(graph, node)[0])) {
    if (!sameShape(shapeOf(node.outputs[0]), shape)) break;
    if (trainedInputs(node).length > 0) return channelAxis(node);
  }
  // A sequence that was not made from a signal is one of tokens.
  return shape.length === 3 && graph.inputs[0].shape.length !== 3 ? 2 : 1;
}

/** A backbone's features are its tokens, or else its deepest output. Throws if it gives none. */
export function bodyOf(model: Model): Body {
  const { graph } = model;
  const head = headOf(graph);
  if (head) {
    const ending = { output: graph.outputs[0], squash: head.squash };
    return { ...upTo(model, head.layer.inputs[0]), axis: channelAxis(head.layer), ending };
  }
  const shapeOf = inferShapes(graph);
  const outputs = graph.nodes
    .flatMap((node) => node.outputs)
    .filter((name) => graph.outputs.includes(name) && [2, 3, 4].includes(shapeOf(name).length));
  const isTokens = (name: string): boolean => shapeOf(name).length === 3 && featureAxisOf(graph, name) === 2;
  const output = outputs.findLast(isTokens) ?? outputs.at(-1);
  if (output) return { ...upTo(model, output), axis: featureAxisOf(graph, output) };
  throw new Error(
    `it gives ${graph.outputs.map((name) => formatShape(shapeOf(name))).join(' and ')}, which are no features`,
  );
}

/** The part of a body that ends at one of its values. */
export function bodyUpTo(body: Body, exit: string): Body {
  if (exit === body.graph.outputs[0]) return body;
  return { ...upTo(body, exit), axis: featureAxisOf(body.graph, exit), ending: body.ending };
}

function hasFreeSizes({ inputs, signature }: Network): boolean {
  return inputs.some(({ name }) => signature?.[name]?.slice(1).some((dim) => typeof dim === 'string'));
}

/** Adds nodes and weights behind a body. */
class Extension {
  private readonly nodes: OpNode[];
  private readonly shapes: Record<string, Shape>;
  private readonly fresh: (wanted: string) => string;

  constructor(private readonly body: Body) {
    this.nodes = [...body.graph.nodes];
    this.shapes = { ...body.graph.weights };
    this.fresh = namer(body.graph);
  }

  op<O extends Op>(op: O, inputs: string[], attributes: Attributes<O>): string {
    const name = this.fresh(`head/${op}`);
    this.nodes.push({ op, name, inputs, outputs: [name], attributes } as OpNode);
    return name;
  }

  layer(x: string, features: number, count: number, attributes: Attributes<'Gemm'> = {}): string {
    const [matrix, bias] = ['matrix', 'bias'].map((role) => this.fresh(`head/${role}`));
    Object.assign(this.shapes, { [matrix]: [count, features], [bias]: [count] });
    return this.op('Gemm', [x, matrix, bias], attributes);
  }

  giving(outputs: string[]): Model {
    return { graph: { ...this.body.graph, nodes: this.nodes, outputs }, weights: this.body.weights };
  }

  /** The last node gives the output. The new weights are fresh. */
  finish(seed: number): Model {
    const { graph: old, weights, ending } = this.body;
    const output = this.fresh(ending?.output ?? 'logits');
    const nodes = this.nodes.with(-1, { ...this.nodes.at(-1)!, outputs: [output] });
    const graph: Network = { ...old, nodes, weights: this.shapes, outputs: [output] };
    const declared = old.signature?.[old.inputs[0].name];
    if (declared) {
      const shape = inferShapes(graph)(output);
      // Positions are as free as the input's are.
      const isFree = (axis: number): boolean => axis < shape.length - 1 && hasFreeSizes(old);
      graph.signature = {
        ...old.signature,
        [output]: shape.map((size, axis) => (axis === 0 ? declared[0] : isFree(axis) ? '' : size)),
      };
    }
    const added = initialWeights({ ...graph, nodes: nodes.slice(old.nodes.length) }, seed);
    return { graph, weights: new Map([...added, ...weights]) };
  }
}

/** The input that has 1 for each token and 0 for padding. */
function maskOf({ inputs }: Network, tokens: number): string | undefined {
  return inputs.find(({ name, shape }) => /mask/i.test(name) && sameShape(shape, [1, tokens]))?.name;
}

/** One row of features for each example, and its length. */
function pooled(head: Extension, { graph, axis }: Body): [value: string, width: number] {
  const [features] = graph.outputs;
  const shape = inferShapes(graph)(features);
  const flat = (value: string): string => head.op('Flatten', [value], {});
  if (shape.length === 2) return [features, shape[1]];
  const isPooled = product(shape) === shape[axis] && !hasFreeSizes(graph);
  if (isPooled || producerOf(graph, features)?.op === 'GlobalAveragePool')
    return [flat(features), shape[axis]];
  if (axis === 1) return [flat(head.op('GlobalAveragePool', [features], {})), shape[1]];
  const axes = range(shape.length).filter((each) => each > 0 && each !== axis);
  const over = (kind: 'Mean' | 'Sum', value: string): string =>
    head.op('Reduce', [value], { kind, axes, keepdims: false });
  if (shape.length > 3) return [over('Mean', features), shape[axis]];
  // The first token beside the mean of all, as in DINOv2's linear evaluation (Oquab et al., arXiv 2304.07193).
  const first = flat(head.op('Slice', [features], { axis: 1, start: 0, end: 1, step: 1 }));
  const mask = maskOf(graph, shape[1]);
  const column = mask && head.op('Reshape', [head.op('Cast', [mask], {})], { shape: [0, -1, 1] });
  const mean = column
    ? head.op(
        'Div',
        [
          over('Sum', head.op('Mul', [features, column], {})),
          head.op('Clip', [over('Sum', column)], { min: 1, max: FLOAT_MAX }),
        ],
        {},
      )
    : over('Mean', features);
  return [head.op('Concat', [first, mean], {}), 2 * shape[axis]];
}

/** With an output for each exit: the features that a pooled head would read there. */
export function withPooledFeatures(body: Body, exits: string[]): Model {
  const head = new Extension(bodyUpTo(body, exits.at(-1)!));
  return head.giving(exits.map((exit) => pooled(head, bodyUpTo(body, exit))[0]));
}

/** Makes `count` outputs of the features of each token. */
export function withTokenHead(body: Body, count: number, seed: number): Model {
  const [head, [features]] = [new Extension(body), body.graph.outputs];
  const shape = inferShapes(body.graph)(features);
  if (shape.length !== 3 || body.axis !== 2)
    throw new Error('it ends in no layer with an output at each position');
  head.layer(features, shape[2], count, { axis: 2 });
  return head.finish(seed);
}

/** Pools the features, and makes `count` outputs of them. Scores end in a softmax where they did before. */
export function withPooledHead(body: Body, count: number, areScores: boolean, seed: number): Model {
  const head = new Extension(body);
  const outputs = head.layer(...pooled(head, body), count);
  const squash = body.ending?.squash;
  if (areScores && squash)
    head.op(squash.op === 'LogSoftmax' ? squash.op : 'Softmax', [outputs], { axis: 1 });
  return head.finish(seed);
}

/** The model with other weights in its head, whose first axis is that of the outputs. All behind the head stays. */
function withOutputs(
  model: Model,
  { layer }: Head,
  count: number,
  valuesOf: (graph: Network, name: string) => Float32Array,
): Model {
  const own = trainedInputs(layer);
  if (model.graph.nodes.some((node) => node !== layer && node.inputs.some((name) => own.includes(name))))
    throw new Error('other layers share the weights of its last one');
  const [output] = model.graph.outputs;
  const { graph: old, weights } = upTo(model, output);
  const before = inferShapes(old);
  const oldCount = old.weights[own[0]][0];
  const start = old.nodes.indexOf(layer);
  const nodes = old.nodes.map((node, index) =>
    index > start && node.op === 'Reshape'
      ? {
          ...node,
          attributes: {
            ...node.attributes,
            shape: node.attributes.shape.map((size) => (size === oldCount ? count : size)),
          },
        }
      : node,
  );
  const shapes = {
    ...old.weights,
    ...Object.fromEntries(own.map((name) => [name, old.weights[name].with(0, count)])),
  };
  const graph: Network = { ...old, nodes, weights: shapes };
  const [shape, declared] = [inferShapes(graph)(output), model.graph.signature?.[output]];
  if (declared)
    graph.signature = {
      ...graph.signature,
      [output]: declared.map((dim, axis) => (shape[axis] === before(output)[axis] ? dim : shape[axis])),
    };
  return {
    graph,
    weights: new Map([...weights, ...own.map((name) => [name, valuesOf(graph, name)] as const)]),
  };
}

/** Keeps these outputs of the head, in this order. */
export function withPickedOutputs(model: Model, head: Head, picked: number[]): Model {
  return withOutputs(model, head, picked.length, (graph, name) => {
    const [old, length] = [
      model.weights.get(name)!,
      model.weights.get(name)!.length / model.graph.weights[name][0],
    ];
    return Float32Array.from(picked.flatMap((row) => range(length).map((at) => old[row * length + at])));
  });
}

/** Gives the head `count` outputs at each position, with fresh weights. */
export function withFreshOutputs(model: Model, head: Head, count: number, seed: number): Model {
  return withOutputs(model, head, count, (graph, name) =>
    initialWeights({ ...graph, nodes: [head.layer] }, seed).get(name)!,
  );
}
