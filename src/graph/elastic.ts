/**
 * What can be taken from a trained model. Its widths and heads are its channel groups, and a residual branch goes
 * when its group closes, so a member is an input size, the place of its head, and a mask for each group.
 */
import { ifPossible } from '../support/errors.js';
import { product, range, sum } from '../support/numbers.js';
import { channelsOf, type Masks } from './channels.js';
import { countReaders, MOST_IMAGE_CHANNELS, neededOps, type Model, type Network, type OpNode } from './ir.js';
import { hasTrait, opMacs, operandsOf, sameShape } from './ops.js';
import { withInput } from './resolution.js';
import { inferShapes } from './shapes.js';
import { trainedInputs } from './weights.js';

const LEAST_SCALE = 0.4;
const MOST_SIZES = 8;
/** A last map with fewer cells along a side would leave too few sizes to choose from, so half cells count too. */
const FEW_CELLS = 10;
/** A model that need not keep its input goes on down to this side, in steps of at least this share. */
const SMALLEST = { side: 32, step: 0.08 };
/** An exit has this share of the MACs before it, and this share of the MACs or the parameters up to the next. */
const EXITS = { before: 0.25, apart: 0.06 };

export interface Member {
  /** The height and width at which it works, where those are not the model's own. */
  size?: number[];
  /** The value at which a new head attaches. */
  exit?: string;
  masks: Masks;
}

/** The whole model at one resolution. All have the same channel groups. */
export interface Resolution extends Model {
  size?: number[];
}

/** The image as the first convolution reads it, after any change of its type, layout or scale. */
function imageOf(graph: Network): string | undefined {
  const image = graph.nodes.find(({ op }) => op === 'Conv')?.inputs[0];
  if (graph.inputs.length > 1 || graph.inputs[0].shape.length !== 4 || !image) return undefined;
  const shape = inferShapes(graph)(image);
  const isImage = shape.length === 4 && shape[1] <= MOST_IMAGE_CHANNELS;
  return isImage && product(shape) === product(graph.inputs[0].shape) ? image : undefined;
}

/** Downwards, in steps of the network's whole stride. */
function smallerSizes(graph: Network, image: string, isDropIn: boolean): number[][] {
  const shapeOf = inferShapes(graph);
  const own = shapeOf(image).slice(2);
  const maps = graph.nodes.filter(({ op }) => op === 'Conv').map(({ outputs }) => shapeOf(outputs[0])[2]);
  const cells = Math.min(own[0], ...maps.filter((height) => height > 1));
  const stride = Math.round(own[0] / cells);
  const fine = cells < FEW_CELLS && stride % 2 === 0 ? stride / 2 : stride;
  const step = fine * Math.ceil(Math.floor(((1 - LEAST_SCALE) * own[0]) / fine) / MOST_SIZES || 1);
  const heights = range(MOST_SIZES)
    .map((index) => own[0] - (index + 1) * step)
    .filter((height) => height >= LEAST_SCALE * own[0]);
  for (let height = (heights.at(-1) ?? own[0]) - fine; !isDropIn && height >= SMALLEST.side; height -= fine)
    if (height <= (1 - SMALLEST.step) * (heights.at(-1) ?? own[0])) heights.push(height);
  return heights.map((height) => [
    height,
    own[1] - fine * Math.round((own[1] * (1 - height / own[0])) / fine),
  ]);
}

function withImage(model: Model, image: string, size: number[]): Model {
  const [{ shape }] = model.graph.inputs;
  const isChannelsFirst = sameShape(shape, inferShapes(model.graph)(image));
  const resized = withInput(model, isChannelsFirst ? [shape[1], ...size] : [...size, shape[3]]);
  if (!sameShape(inferShapes(resized.graph)(image).slice(2), size)) throw new Error('its image is turned');
  return resized;
}

/** The `resized` model behind the `model`'s own input, and a node that shrinks the image. */
function resizingInside(model: Model, resized: Model, image: string): Model {
  const { graph } = model;
  const [before, after] = [graph, resized.graph].map((each) => inferShapes(each));
  if (graph.outputs.some((name) => !sameShape(before(name), after(name))))
    throw new Error('its outputs would change their shape');
  const isFree = graph.signature?.[graph.inputs[0].name].slice(1).some((size) => typeof size === 'string');
  const isRewritten =
    JSON.stringify([graph.nodes, graph.weights]) !==
    JSON.stringify([resized.graph.nodes, resized.graph.weights]);
  if (isFree && (isRewritten || graph.nodes.some(({ op }) => op === 'Sizes')))
    throw new Error('it would no longer take other sizes');
  const lead = neededOps([image], graph.nodes);
  const large = new Set([graph.inputs[0].name, ...lead.flatMap(({ outputs }) => outputs)]);
  const rest = resized.graph.nodes.filter(({ outputs }) => !large.has(outputs[0]));
  const small = `${image}/resized`;
  const isShared = rest.flatMap(operandsOf).some((name) => name !== image && large.has(name));
  if (isShared || before(small)) throw new Error('more than its image depends on the size');
  const shrink: OpNode = {
    op: 'Resize',
    name: small,
    inputs: [image],
    outputs: [small],
    attributes: {
      mode: 'linear',
      coordinate_transformation_mode: 'half_pixel',
      nearest_mode: 'round_prefer_floor',
      // A runtime rounds the product down.
      scales: [2, 3].map((axis) => Math.fround((after(image)[axis] / before(image)[axis]) * (1 + 2 ** -22))),
    },
  };
  const moved = rest.map((node) => ({
    ...node,
    inputs: node.inputs.map((name) => (name === image ? small : name)),
  }));
  const [shapes, weights] = [{ ...resized.graph.weights }, new Map(resized.weights)];
  for (const name of lead.flatMap(({ inputs }) => inputs).filter((each) => model.weights.has(each))) {
    shapes[name] = graph.weights[name];
    weights.set(name, model.weights.get(name)!);
  }
  return { graph: { ...graph, nodes: [...lead, shrink, ...moved], weights: shapes }, weights };
}

/** Throws where the model cannot follow this size of image. */
export function withImageSize(model: Model, size: number[]): Model {
  return withImage(model, imageOf(model.graph)!, size);
}

/** The `small` model with the input of the `large` one, which is a member of the same model. */
export function behindInputOf(large: Model, small: Model): Model {
  // It is never exported, and so need not take other sizes.
  return resizingInside(
    { ...large, graph: { ...large.graph, signature: undefined } },
    small,
    imageOf(large.graph)!,
  );
}

/**
 * The model at each smaller size of image that it can follow, from the largest. A drop-in replacement keeps its input
 * and the shapes of its outputs, and resizes inside.
 */
export function smallerResolutions(model: Model, { isDropIn }: { isDropIn: boolean }): Resolution[] {
  const image = imageOf(model.graph);
  if (!image) return [];
  const groupsOf = ({ graph }: Model): string =>
    JSON.stringify(channelsOf(graph).groups.map(({ name, size }) => [name, size]));
  return smallerSizes(model.graph, image, isDropIn).flatMap((size) => {
    const resolution = ifPossible(() => {
      const resized = withImage(model, image, size);
      const whole = isDropIn ? resizingInside(model, resized, image) : resized;
      return groupsOf(whole) === groupsOf(model) ? { ...whole, size } : undefined;
    });
    return resolution ?? [];
  });
}

/**
 * The values of a body at which a new head can attach, ending with its own features: those that end a block, and
 * through which everything later passes.
 */
export function exitsOf(graph: Network): string[] {
  const [shapeOf, readers, { nodes }] = [inferShapes(graph), countReaders(graph), graph];
  const works = [
    nodes.map((node) => opMacs(node, node.inputs.map(shapeOf), shapeOf(node.outputs[0]))),
    nodes.map((node) => sum(trainedInputs(node).map((name) => product(shapeOf(name))))),
  ];
  const shareOf = (work: number[], from: number, to: number): number => sum(work.slice(from, to)) / sum(work);
  const isLayerBefore = new Set<string>();
  for (const node of nodes)
    if (hasTrait(node, 'layer') || operandsOf(node).some((name) => isLayerBefore.has(name)))
      for (const name of node.outputs) isLayerBefore.add(name);

  const [exits, open] = [[graph.outputs[0]], new Set(graph.outputs)];
  for (let at = nodes.length - 1, next = nodes.length; shareOf(works[0], 0, at) >= EXITS.before; at--) {
    for (const name of nodes[at].outputs) open.delete(name);
    for (const name of operandsOf(nodes[at])) if (isLayerBefore.has(name)) open.add(name);
    const [value] = open;
    const endsBlock = hasTrait(nodes[at], 'layer') || readers.get(value)! > 1;
    if (open.size !== 1 || !nodes[at - 1].outputs.includes(value) || !endsBlock) continue;
    if (shapeOf(value).length < 3 || works.every((work) => shareOf(work, at, next) < EXITS.apart)) continue;
    exits.unshift(value);
    next = at;
  }
  return exits;
}
