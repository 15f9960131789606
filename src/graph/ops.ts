/** What passes ask of a node. The answers are in the records of `ops/`. */
import { product } from '../support/numbers.js';
import type { ElementType, Node, Op, OpNode, Shape } from './ir.js';
import {
  along,
  type AxisRule,
  type Constant,
  type ConstantSetting,
  type OpRecord,
  type Sizes,
  type Trait,
  type WeightRole,
} from './ops/record.js';
import { atRank } from './ops/sizes.js';
import { OPS } from './ops/table.js';
import { onnxHas } from './ops/traits.js';

export type { WeightRole };
export { onnxHas };
export { formatShape, reshaped, sameShape, slide } from './ops/sizes.js';

/** A node's record, to be called with that node's attributes. */
export function recordOf({ op }: { op: Op }): OpRecord<unknown> {
  return OPS[op];
}

/** An `Onnx` node has the traits of the op that it spells. */
export function hasTrait(node: Node, trait: Trait): boolean {
  if (node.op === 'Onnx') return onnxHas(node.attributes.type, trait);
  return node.op !== 'Choice' && (OPS[node.op].traits?.includes(trait) ?? false);
}

/** How many of a node's last inputs only compute its sizes. */
function countSizes({ attributes }: OpNode): number {
  return ('sized' in attributes && attributes.sized?.length) || 0;
}

/** The inputs whose values a node works on. */
export function operandsOf(node: OpNode): string[] {
  if (hasTrait(node, 'shapeOnly')) return [];
  return countSizes(node) > 0 ? node.inputs.slice(0, -countSizes(node)) : node.inputs;
}

/** `inputs` are the shapes of its operands, or of all its inputs. */
export function outputShape(node: OpNode, inputs: Shape[]): Shape {
  const record = recordOf(node);
  const count = node.inputs.length - countSizes(node);
  if (count < record.arity[0] || count > record.arity[1]) throw new Error(`it cannot take ${count} inputs`);
  return record.shape(inputs.slice(0, count), node.attributes);
}

/** The type and shape of each output. */
export function resultsOf(node: OpNode, inputs: Shape[]): { type: ElementType; shape: Shape }[] {
  const shape = outputShape(node, inputs);
  if (node.op === 'Onnx')
    return node.attributes.results.map((result) => result ?? { type: 'float32', shape: [] });
  return node.op === 'Opaque' || node.op === 'Sizes' ? node.attributes.results : [{ type: 'float32', shape }];
}

export function sizesOf(node: OpNode, shapeOf: (name: string) => Shape): Sizes {
  return { inputs: operandsOf(node).map(shapeOf), output: shapeOf(node.outputs[0]) };
}

export function axisRule(node: OpNode, shapeOf: (name: string) => Shape): AxisRule {
  return recordOf(node).axes(sizesOf(node, shapeOf), node.attributes);
}

export function opMacs(node: OpNode, inputs: Shape[], output: Shape): number {
  return recordOf(node).macs?.({ inputs, output }, node.attributes) ?? 0;
}

/** What a node makes of inputs that are constant or empty. Undefined if its result would vary along a further axis. */
export function constantRule(node: OpNode, setting: ConstantSetting): Constant | undefined {
  const record = recordOf(node);
  const rule = record.pointwise?.(node.attributes);
  if (!rule) return record.constant?.(setting, node.attributes);
  const { inputs, output, axis } = setting;
  const spreads = (shape: Shape): boolean => product(shape) > atRank(shape, output.length)[axis];
  if (
    inputs.some((shape, slot) => (setting.isStored(slot) ? spreads(shape) : shape.length !== output.length))
  )
    return undefined;
  return along(axis, setting, (operands, at) => rule(...operands.map((x) => x[at % x.length])));
}

/** The role of a node's input where that must be a weight. `weightRoles` knows the constants too. */
export function inputRole(node: OpNode, slot: number): WeightRole | undefined {
  return slot > 0 ? OPS[node.op].weights?.[slot - 1] : undefined;
}

/** Which input of a layer is its bias, whether it has one or not. -1 for an op that takes none. */
export function biasSlot(node: OpNode): number {
  const index = OPS[node.op].weights?.indexOf('bias') ?? -1;
  return index < 0 ? -1 : index + 1;
}

/** For a layer or a norm: the axis of its result that the first axis of its weights stands for. */
export function channelAxis(node: OpNode): number {
  const isOwn = inputRole(node, 1) !== 'constant' && 'axis' in node.attributes;
  return (isOwn && (node.attributes as { axis?: number }).axis) || 1;
}

/** Whether a layer reads every channel of its input for each of its own. */
export function isDense(node: OpNode): boolean {
  return hasTrait(node, 'layer') && (!('group' in node.attributes) || node.attributes.group === 1);
}
