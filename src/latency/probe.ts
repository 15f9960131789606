/**
 * Models that reveal what a kernel costs inside a network. Timed alone, a kernel also pays for the call, for
 * copying its output and for layout conversions, which together can be several times its real cost.
 *
 * A probe has 5 lanes of producer → kernel → consumer. Its twin leaves the kernel out of 3 lanes and is
 * otherwise the same, so the difference of their times is that of 3 kernels.
 */
import { GraphBuilder, type Value } from '../graph/builder.js';
import { deriveGraph } from '../graph/derive.js';
import type { Network, Shape } from '../graph/ir.js';
import { inputRole } from '../graph/ops.js';
import { range } from '../support/numbers.js';
import type { Kernel } from './kernels.js';

const LANES = 5;
const FEWER_COPIES = 2;

/** A nearly free layer, which leaves a value in the layout that the runtime uses between layers. */
function producer(b: GraphBuilder, seeds: Map<string, Value>, [, channels, ...extent]: Shape): Value {
  const name = `seed ${extent.join()}`;
  if (!seeds.has(name)) seeds.set(name, b.input(name, [1, ...extent]));
  const seed = seeds.get(name)!;
  return extent.length > 0 ? b.conv(seed, { channels }) : b.linear(seed, channels);
}

/** Keeps a value alive at almost no cost: a 1x1 convolution whose stride is the whole map. */
function consumer(b: GraphBuilder, x: Value): Value {
  if (x.shape.length === 2) return b.linear(x, 1);
  return b.op('Flatten', [b.conv(x, { channels: 1, stride: Math.max(...x.shape.slice(2)) })], {});
}

function probe({ key, nodes, shapeOf }: Kernel, copies: number): Network {
  const b = new GraphBuilder(`a probe of ${key}`);
  const seeds = new Map<string, Value>();
  const operands = new Map<string, Value>();
  const operand = (name: string): Value => {
    if (!operands.has(name)) operands.set(name, producer(b, seeds, shapeOf(name)));
    return operands.get(name)!;
  };
  const lanes = range(LANES).map((lane) => {
    // With its own input and weights, no copy is a common subexpression of another.
    let [carried, x] = [nodes[0].inputs[0], producer(b, seeds, shapeOf(nodes[0].inputs[0]))];
    for (const node of lane < copies ? nodes : []) {
      const inputs = node.inputs.map((name, slot) => {
        const role = inputRole(node, slot);
        return role ? b.weight(role, shapeOf(name)) : name === carried ? x : operand(name);
      });
      [carried, x] = [node.outputs[0], b.op(node.op, inputs, node.attributes)];
    }
    return consumer(b, x);
  });
  return deriveGraph(b.build({ output: b.op('Concat', lanes, {}) }));
}

export function probesOf(kernel: Kernel): [more: Network, fewer: Network] {
  return [probe(kernel, LANES), probe(kernel, FEWER_COPIES)];
}

/** Noise can make a kernel that costs nothing, such as a reshape, come out below 0. */
export function marginalTime(more: number, fewer: number): number {
  return Math.max(0, (more - fewer) / (LANES - FEWER_COPIES));
}

/** A model that does next to nothing, and so shows the cost of a call. */
export function emptyNetwork(): Network {
  const b = new GraphBuilder('an empty model');
  return deriveGraph(b.build({ output: b.op('Relu', [b.input('input', [1])], {}) }));
}
