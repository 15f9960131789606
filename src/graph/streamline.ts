/**
 * Rewrites that compute the same values with less work on any runtime: none adds a multiplication, and each saves
 * some, or copies. A stored run rebuilds its network by them, so one that is added needs a new `streamlined` in its checkpoint.
 */
import { product, range, sum } from '../support/numbers.js';
import { neededOps, type Model, type OpNode, type Shape, type Weights } from './ir.js';
import { sameShape } from './ops.js';
import { FAR_END } from './ops/moves.js';
import { inferShapes } from './shapes.js';
import { weightsFor, withUsedWeights } from './weights.js';

/** The model as a rewrite sees it. */
class Site {
  readonly shapeOf: (name: string) => Shape;
  readonly shapes: Record<string, Shape>;
  readonly weights: Weights;
  private readonly writers = new Map<string, OpNode>();
  private readonly readers = new Map<string, OpNode[]>();
  private readonly made = new Set<string>();

  constructor(private readonly model: Model) {
    const { graph, weights } = model;
    [this.shapeOf, this.shapes, this.weights] = [inferShapes(graph), { ...graph.weights }, new Map(weights)];
    for (const node of graph.nodes) {
      for (const name of node.outputs) this.writers.set(name, node);
      for (const name of node.inputs) this.readers.set(name, [...this.readersOf(name), node]);
    }
  }

  writerOf(name: string): OpNode | undefined {
    return this.writers.get(name);
  }

  readersOf(name: string): OpNode[] {
    return this.readers.get(name) ?? [];
  }

  /** The parts of a join of channels that goes once such readers no longer need it. */
  partsOf(name: string, isRewritten: (reader: OpNode) => boolean): string[] {
    const join = this.writerOf(name);
    const goes = !this.model.graph.outputs.includes(name) && this.readersOf(name).every(isRewritten);
    return join?.op === 'Concat' && (join.attributes.axis ?? 1) === 1 && goes ? join.inputs : [];
  }

  /** An ungrouped convolution of images, with a filter of its own. */
  isDense(node: OpNode): node is OpNode<'Conv'> {
    if (node.op !== 'Conv') return false;
    const { group, dilations, auto_pad } = node.attributes;
    const isOwn = this.weights.has(node.inputs[1]) && this.readersOf(node.inputs[1]).length === 1;
    return isOwn && group === 1 && !auto_pad && sameShape(dilations, [1, 1]);
  }

  fresh(name: string): string {
    if (this.shapeOf(name) || this.made.has(name)) return this.fresh(`${name}_`);
    this.made.add(name);
    return name;
  }

  setWeight(name: string, shape: Shape, values: Float32Array): string {
    this.shapes[name] = shape;
    this.weights.set(name, values);
    return name;
  }
}

/** The nodes that take the place of one, and end in its result. */
type Rewrite = (node: OpNode, site: Site) => OpNode[] | undefined;

/** A value that takes every few rows and columns of a whole map. */
interface Phase {
  map: string;
  steps: number[];
  starts: number[];
}

function phaseOf(name: string, site: Site): Phase {
  const [node, whole] = [site.writerOf(name), { map: name, steps: [1, 1], starts: [0, 0] }];
  if (node?.op !== 'Slice') return whole;
  const { axis, start, end, step, stated, sized } = node.attributes;
  const length = site.shapeOf(node.inputs[0])[axis];
  const isOpen = !sized && (!stated || (stated[0] === start && stated[1] >= FAR_END));
  if (axis < 2 || !isOpen || start >= step || length % step > 0 || end <= length - step + start) return whole;
  const { map, steps, starts } = phaseOf(node.inputs[0], site);
  const side = axis - 2;
  return {
    map,
    steps: steps.with(side, steps[side] * step),
    starts: starts.with(side, starts[side] + steps[side] * start),
  };
}

/** A convolution of all the phases of a map, as in YOLO's Focus, is a wider one of the map itself. */
const withoutPhases: Rewrite = (node, site) => {
  if (!site.isDense(node)) return undefined;
  const phases = site
    .partsOf(node.inputs[0], (each) => site.isDense(each))
    .map((part) => phaseOf(part, site));
  if (phases.length < 2) return undefined;
  const [{ map, steps }] = phases;
  const isAlike = phases.every((each) => each.map === map && sameShape(each.steps, steps));
  const distinct = new Set(phases.map(({ starts }) => starts.join())).size;
  if (!isAlike || distinct !== phases.length || distinct !== product(steps)) return undefined;
  const [, filter, ...bias] = node.inputs;
  const [[outputs, , rows, columns], channels] = [site.shapes[filter], site.shapeOf(map)[1]];
  const [height, width] = [rows * steps[0], columns * steps[1]];
  const [old, values] = [site.weights.get(filter)!, new Float32Array(outputs * channels * height * width)];
  let at = 0;
  for (let output = 0; output < outputs; output++)
    for (const { starts } of phases)
      for (let plane = output * channels; plane < (output + 1) * channels; plane++)
        for (let y = starts[0]; y < height; y += steps[0])
          for (let x = starts[1]; x < width; x += steps[1])
            values[(plane * height + y) * width + x] = old[at++];
  site.setWeight(filter, [outputs, channels, height, width], values);
  const [strides, pads] = [node.attributes.strides, node.attributes.pads].map((list) =>
    list.map((each, side) => each * steps[side % 2]),
  );
  return [{ ...node, inputs: [map, filter, ...bias], attributes: { ...node.attributes, strides, pads } }];
};

/** How far a max pool that keeps its map's size looks to either side, along each axis. */
function reachOf(node: OpNode): number[] | undefined {
  if (node.op !== 'MaxPool' || node.attributes.strides.some((stride) => stride > 1)) return undefined;
  const reach = node.attributes.kernel_shape.map((size) => (size - 1) / 2);
  return sameShape(node.attributes.pads, [...reach, ...reach]) ? reach : undefined;
}

/** Of max pools side by side, a wide one is a narrow one of the next narrower. */
const chainedPool: Rewrite = (node, site) => {
  const own = reachOf(node);
  if (!own || node.op !== 'MaxPool') return undefined;
  const siblings = site.readersOf(node.inputs[0]);
  const narrower = siblings.slice(0, siblings.indexOf(node)).flatMap((pool) => {
    const left = reachOf(pool)?.map((reach, axis) => own[axis] - reach);
    return left?.every((each) => each > 0) ? { pool, left } : [];
  });
  if (narrower.length === 0) return undefined;
  const [{ pool, left }] = narrower.sort((a, b) => sum(a.left) - sum(b.left));
  const window = { kernel_shape: left.map((reach) => 2 * reach + 1), pads: [...left, ...left] };
  return [{ ...node, inputs: [pool.outputs[0]], attributes: { ...node.attributes, ...window } }];
};

/** A 1x1 convolution of an enlarged map and another, as in a feature pyramid, can mix the first while it is small. */
const mixedWhileSmall: Rewrite = (node, site) => {
  const isPointwise = (each: OpNode): boolean =>
    site.isDense(each) &&
    product([...site.shapes[each.inputs[1]].slice(2), ...each.attributes.strides]) === 1 &&
    sum(each.attributes.pads) === 0;
  if (node.op !== 'Conv' || !isPointwise(node)) return undefined;
  const [joined, filter, ...bias] = node.inputs;
  const parts = site.partsOf(joined, isPointwise);
  const mixed = sum(site.readersOf(joined).map(({ outputs }) => site.shapeOf(outputs[0])[1]));
  const slot = parts.findIndex((part) => {
    const [resize, shape] = [site.writerOf(part), site.shapeOf(part)];
    if (resize?.op !== 'Resize' || resize.attributes.sized || site.readersOf(part).length > 1) return false;
    // Or there would be more channels to enlarge than before.
    return mixed <= shape[1] && product(site.shapeOf(resize.inputs[0])) < product(shape);
  });
  if (parts.length !== 2 || slot < 0) return undefined;
  const [[outputs, channels], old] = [site.shapes[filter], site.weights.get(filter)!];
  function filterOf(part: number, name: string): string {
    const width = site.shapeOf(parts[part])[1];
    const [first, values] = [part * (channels - width), new Float32Array(outputs * width)];
    for (const row of range(outputs))
      values.set(old.subarray(row * channels + first, row * channels + first + width), row * width);
    return site.setWeight(name, [outputs, width, 1, 1], values);
  }
  const resize = site.writerOf(parts[slot])!;
  const [small, enlarged, large] = ['small', 'enlarged', 'large'].map((label) =>
    site.fresh(`${node.outputs[0]}/${label}`),
  );
  const smallFilter = filterOf(slot, site.fresh(`${filter}/small`));
  return [
    { ...node, name: `${node.name}/small`, inputs: [resize.inputs[0], smallFilter], outputs: [small] },
    { ...resize, name: `${node.name}/enlarged`, inputs: [small], outputs: [enlarged] },
    { ...node, inputs: [parts[1 - slot], filterOf(1 - slot, filter), ...bias], outputs: [large] },
    { op: 'Add', name: `${node.name}/sum`, inputs: [large, enlarged], outputs: node.outputs, attributes: {} },
  ];
};

function rewritten(model: Model, rewrite: Rewrite): Model {
  const site = new Site(model);
  const made = model.graph.nodes.map((node) => rewrite(node, site));
  if (!made.some(Boolean)) return model;
  const nodes = model.graph.nodes.flatMap((node, at) => made[at] ?? node);
  const graph = withUsedWeights({
    ...model.graph,
    nodes: neededOps(model.graph.outputs, nodes),
    weights: site.shapes,
  });
  return { graph, weights: weightsFor(graph, site.weights) };
}

/** The model itself, where no rewrite applies. */
export function streamlined(model: Model): Model {
  return [withoutPhases, chainedPool, mixedWhileSmall].reduce(rewritten, model);
}
