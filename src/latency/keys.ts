/**
 * A kernel's key says all that its time depends on, such as `Conv+Clip in=16x14x14 out=48 kernel=1x1`. Keys are
 * stored in tables, so a change here needs a migration of them.
 *
 * Pads are top, left, bottom, right. `@name` is an ONNX attribute. `with`, `to` and `from` are the shapes of other
 * operands, of the results, and of what a merged `Pad` or dequantisation reads. `weights=inputs` means that the runtime
 * may not rearrange the weights, and `plain` names the sides on which a feature map is in ONNX's own layout.
 */
import type { OpNode, Shape, Value } from '../graph/ir.js';
import { formatShape, hasTrait, sameShape } from '../graph/ops.js';
import { intOf, intsOf, textOf } from '../onnx/nodes.js';
import { dimsOf, int64sOf, onnx, toNumber, type Onnx } from '../onnx/proto.js';
import { sha256Of } from '../support/digest.js';
import { product } from '../support/numbers.js';
import type { Piece } from './partition.js';

type Node = OpNode<'Onnx'>;
/** A field that is undefined has its default, and is left out. */
type Fields = Record<string, string | number | undefined>;

const FUSED = ' & ';
const { INT, INTS, STRING, FLOAT } = onnx.AttributeProto.AttributeType;

function unlessAll(values: readonly number[], usual: number, separator: string): string | undefined {
  return values.every((value) => value === usual) ? undefined : values.join(separator);
}

function windowFields(node: Node, kernel: Shape, input: Shape, output: Shape): Fields {
  const [strides, dilations] = ['strides', 'dilations'].map(
    (name) => intsOf(node.attributes.proto, name) ?? kernel.map(() => 1),
  );
  const spans = kernel.map((size, axis) => (size - 1) * dilations[axis] + 1);
  const reach = (axis: number): number =>
    (output[2 + axis] - 1) * strides[axis] + spans[axis] - input[2 + axis];
  const mode = textOf(node.attributes.proto, 'auto_pad');
  const given = intsOf(node.attributes.proto, 'pads') ?? [...kernel, ...kernel].map(() => 0);
  const half = mode === 'SAME_LOWER' ? Math.ceil : Math.floor;
  const before = kernel.map((_, axis) =>
    mode.startsWith('SAME') ? half(Math.max(0, reach(axis)) / 2) : given[axis],
  );
  // Automatic padding, and a pool that rounds its size up, both show as padding at the end.
  const after = kernel.map((_, axis) => Math.max(given[kernel.length + axis], reach(axis) - before[axis]));
  return {
    kernel: formatShape(kernel),
    stride: unlessAll(strides, 1, 'x'),
    pad: unlessAll([...before, ...after], 0, ','),
    dilation: unlessAll(dilations, 1, 'x'),
  };
}

type Describe = (node: Node, inputs: Value[], output: Value) => Fields | undefined;

const noFields: Describe = () => ({});
const pool: Describe = (node, [x], y) =>
  node.outputs.length > 1
    ? undefined
    : windowFields(node, intsOf(node.attributes.proto, 'kernel_shape')!, x.shape, y.shape);
const linear: Describe = (node, [, matrix], y) =>
  matrix.kind === 'computed' || matrix.shape.length !== 2 || intOf(node.attributes.proto, 'transA', 0)
    ? undefined
    : { out: y.shape.at(-1) };

/** Common ops, in terms that do not depend on the opset or the exporter. Undefined asks for the general form. */
const DESCRIPTIONS: Record<string, Describe> = {
  Conv: (node, [x, filter], y) => ({
    out: y.shape[1],
    ...windowFields(node, filter.shape.slice(2), x.shape, y.shape),
    group: unlessAll([intOf(node.attributes.proto, 'group', 1)], 1, ''),
    weights: filter.kind === 'computed' ? 'computed' : undefined,
  }),
  GlobalAveragePool: noFields,
  Flatten: noFields,
  Concat: (node, [x, ...others]) =>
    x.shape.length > 1 && [1, 1 - x.shape.length].includes(intOf(node.attributes.proto, 'axis', 1))
      ? { with: others.map(({ shape }) => shape[1]).join() }
      : undefined,
};

function describerOf(node: Node): Describe | undefined {
  if (hasTrait(node, 'fuses')) return noFields;
  if (hasTrait(node, 'product')) return linear;
  if (hasTrait(node, 'pool')) return pool;
  return Object.hasOwn(DESCRIPTIONS, node.attributes.type) ? DESCRIPTIONS[node.attributes.type] : undefined;
}

function tensorText(value: Value | undefined): string {
  if (!value) return 'none';
  return `${value.type === 'float32' ? '' : `${value.type}:`}${formatShape(value.shape) || 'scalar'}`;
}

function hashText(content: string | Uint8Array): string {
  return `#${sha256Of(content).slice(0, 10)}`;
}

/** Floats, such as an epsilon, change results and not times. */
function attributeText(attribute: Onnx.IAttributeProto): string | undefined {
  if (attribute.type === FLOAT) return undefined;
  if (attribute.type === INT) return String(toNumber(attribute.i));
  const text =
    attribute.type === INTS
      ? attribute.ints!.map(toNumber).join()
      : attribute.type === STRING && Buffer.from(attribute.s!).toString();
  if (text && text.length <= 40) return text.replace(/\s/g, '');
  return hashText(onnx.AttributeProto.encode(attribute).finish());
}

function tripsOf({ nodes, values }: Piece): string | undefined {
  const counts = nodes
    .filter((node) => node.attributes.type === 'Loop')
    .map(({ attributes }) => values.get(attributes.proto.input![0])?.content);
  return counts.flatMap((content) => (content ? int64sOf(content) : [])).join() || undefined;
}

/** Nodes that share a sequence may be of any op and number, so their head does not describe them. */
function innerText({ nodes, values }: Piece): string | undefined {
  if (nodes.every(({ outputs }) => outputs.every((name) => values.has(name)))) return undefined;
  const forms = nodes.map((node) => [
    node.attributes.type,
    node.attributes.proto.attribute!.map((each) => (each.t ? dimsOf(each.t) : attributeText(each))),
    [...node.inputs, ...node.outputs].map((name) => tensorText(values.get(name))),
  ]);
  return hashText(JSON.stringify(forms));
}

function generalFields({ head, main, results, values }: Piece): Fields {
  const attributes = head.attributes.proto.attribute!.toSorted((a, b) => (a.name! < b.name! ? -1 : 1));
  const reads = head.inputs;
  const others = reads.toSpliced(reads.indexOf(main), 1).map((name) => values.get(name));
  const operands = others.map((value) => `${value?.kind === 'constant' ? 'const:' : ''}${tensorText(value)}`);
  return {
    ...Object.fromEntries(attributes.map((attribute) => [`@${attribute.name}`, attributeText(attribute)])),
    with: operands.join() || undefined,
    to: results.map((name) => tensorText(values.get(name))).join(),
  };
}

/** How an operand of a pointwise op spreads over its result. */
function spreadOf({ shape }: Value, result: Shape): string {
  if (sameShape(shape, result)) return 'full';
  if (product(shape) === 1) return 'scalar';
  const aligned = result.map((_, axis) => shape[axis - result.length + shape.length] ?? 1);
  if (result.length > 2 && product(aligned.slice(2)) === 1 && aligned[1] === result[1]) return 'channel';
  return product(shape) === shape.at(-1) ? 'row' : formatShape(shape);
}

/** `Add` takes another whole tensor, `Mul(own)` one from within the kernel, and `Mul(const-channel)` a weight. */
function labelOf(node: Node, { nodes, main, values }: Piece): string {
  const op = node.attributes.type;
  if (!hasTrait(node, 'fuses') || op === 'BatchNormalization' || op === 'Clip') return op;
  if (![...node.inputs, ...node.outputs].every((name) => values.has(name))) return op;
  const own = new Set([main, ...nodes.flatMap(({ outputs }) => outputs)]);
  const inputs = node.inputs;
  const carried = inputs.findIndex((name) => own.has(name));
  const operands = inputs.toSpliced(carried, 1).map((name) => {
    if (own.has(name)) return 'own';
    const value = values.get(name)!;
    return `${value.kind === 'constant' ? 'const-' : ''}${spreadOf(value, values.get(node.outputs[0])!.shape)}`;
  });
  return ['', 'full'].includes(operands.join()) ? op : `${op}(${operands.join()})`;
}

function foldsInto(head: Node): RegExp | undefined {
  if (head.attributes.type === 'Conv') return /^(BatchNormalization|(Mul|Add)\(const-channel\))$/;
  return hasTrait(head, 'product') && hasTrait(head, 'affine') ? /^BatchNormalization$/ : undefined;
}

/** Scales and offsets fold into the weights before them, so the key is the same before and after that is done. */
function opsOf(piece: Piece, hasDefaults: boolean): string {
  const labels = piece.nodes.map((node) => labelOf(node, piece));
  const after = piece.nodes.indexOf(piece.head) + 1;
  const folds = foldsInto(piece.head);
  while (!hasDefaults && folds?.test(labels[after])) labels.splice(after, 1);
  return labels.join('+');
}

function mainFields(value: Value | undefined): Fields {
  if (!value) return {};
  const { type, shape } = value;
  const unusual = type === 'float32' ? undefined : type;
  if (shape.length < 2) return { length: shape[0] ?? 'scalar', type: unusual };
  return { in: formatShape(shape.slice(1)), batch: unlessAll([shape[0]], 1, ''), type: unusual };
}

export function keyOf(piece: Piece): string {
  if (piece.parts) return piece.parts.map(keyOf).join(FUSED);
  const { head, nodes, main, operands, results, values, plain } = piece;
  const [inputs, output] = [head.inputs.map((name) => values.get(name)!), values.get(head.outputs[0])];
  const described = output && inputs.every(Boolean) ? describerOf(head)?.(head, inputs, output) : undefined;
  const result = values.get(results[0]);
  const isExpected =
    results.length === 1 &&
    tensorText(result) === tensorText(hasTrait(head, 'fuses') ? values.get(main) : output);
  const hasDefaults = operands.some((name) => values.get(name)!.kind === 'default');
  const prepared = nodes
    .slice(0, nodes.indexOf(head))
    .map((node) => tensorText(values.get(node.attributes.proto.input![0])));
  // A search asks for many keys, and spreading these into a new object would be the slowest step.
  const fields = Object.assign(mainFields(values.get(main)), described ?? generalFields(piece));
  if (described && !isExpected) fields.to = results.map((name) => tensorText(values.get(name))).join();
  fields.from = prepared.join() || undefined;
  fields.trips = tripsOf(piece);
  fields.inner = innerText(piece);
  if (hasDefaults) fields.weights = 'inputs';
  fields.plain =
    [plain.has(main) && 'in', results.some((name) => plain.has(name)) && 'out'].filter(Boolean).join() ||
    undefined;
  const parts = [opsOf(piece, hasDefaults)];
  for (const name in fields) if (fields[name] !== undefined) parts.push(`${name}=${fields[name]}`);
  return parts.join(' ');
}

/** The keys of the pieces that were fused into a kernel, or else its own. */
export function partsOf(key: string): string[] {
  return key.split(FUSED);
}

/** Of a fused kernel, its first part. */
export function parseKey(key: string): { ops: string[]; fields: Record<string, string | undefined> } {
  const [ops, ...fields] = partsOf(key)[0].split(' ');
  const entries = fields.map((field) => [
    field.slice(0, field.indexOf('=')),
    field.slice(field.indexOf('=') + 1),
  ]);
  return { ops: ops.split('+'), fields: Object.fromEntries(entries) as Record<string, string> };
}

/** What a key says of its kernel at any size: its ops, the ranks of its tensors, and which fields it has. */
export function withoutSizes(key: string): string {
  return key.replace(/ plain=\S+/, '').replace(/\d+/g, '');
}

export function withoutWidths(key: string): string {
  return key.replace(/\b(in|out|group)=\d+/g, '$1=');
}
