/** The blocks that the keys of ProxylessNAS's and Once-for-All's tables stand for. */
import { formatShape, sameShape } from '../graph/ops.js';
import { valuesOf } from '../graph/values.js';
import { checkSize } from '../onnx/limits.js';
import { Sketch, type Sketched } from '../onnx/sketch.js';
import { byteSize } from '../onnx/types.js';
import { piecesOf, type Kernel } from './kernels.js';

/**
 * ProxylessNAS has MobileNetV2's blocks: ReLU6 throughout, and `expand` is a ratio. Once-for-All has MobileNetV3's:
 * hard swish around the blocks, and `expand` is the number of middle channels.
 */
export const DIALECTS = ['ProxylessNAS', 'Once-for-All'] as const;
export type Dialect = (typeof DIALECTS)[number];

interface Context {
  sketch: Sketch;
  dialect: Dialect;
  x: Sketched;
  /** Channels, then height and width if the key has them. */
  output: number[];
  fields: Map<string, string>;
}

function countIn({ fields }: Context, name: string): number {
  const value = Number(fields.get(name));
  if (Number.isInteger(value) && value >= 1) return value;
  throw new Error(`its ${name} must be a whole number of 1 or more`);
}

function switchIn({ fields }: Context, name: string): boolean {
  const value = fields.get(name) ?? '0';
  if (value === '0' || value === '1') return value === '1';
  throw new Error(`its ${name} must be 0 or 1`);
}

function activated({ sketch, dialect }: Context, x: Sketched, isHardSwish = true): Sketched {
  if (dialect === 'ProxylessNAS') return sketch.relu6(x);
  return sketch.op(isHardSwish ? 'HardSwish' : 'Relu', [x]);
}

function middleWidth(context: Context): number {
  if (context.dialect === 'Once-for-All') return countIn(context, 'expand');
  const width = Math.round(Number(context.fields.get('expand')) * context.x.shape[1]);
  if (width >= 1) return width;
  throw new Error('its expand must be a ratio above 0');
}

/** A quarter of the channels, in MobileNet's multiples of 8 that never round down by over a tenth. */
function squeezedWidth(channels: number): number {
  const quarter = Math.floor(channels / 4);
  const rounded = Math.max(8, 8 * Math.round(quarter / 8));
  return rounded < 0.9 * quarter ? rounded + 8 : rounded;
}

function invertedBottleneck(context: Context): Sketched {
  const { sketch, x, output } = context;
  const [width, kernel, stride] = [
    middleWidth(context),
    countIn(context, 'kernel'),
    countIn(context, 'stride'),
  ];
  if (kernel % 2 === 0) throw new Error('its kernel must be odd');
  const activate = (y: Sketched): Sketched => activated(context, y, switchIn(context, 'hs'));
  let y = width === x.shape[1] ? x : activate(sketch.conv(x, width));
  y = activate(sketch.conv(y, width, { kernel, stride, group: width }));
  if (switchIn(context, 'se')) {
    const squeezed = sketch.op('Relu', [sketch.conv(sketch.globalPool(y), squeezedWidth(width))]);
    y = sketch.op('Mul', [y, sketch.op('HardSigmoid', [sketch.conv(squeezed, width)])]);
  }
  y = sketch.conv(y, output[0]);
  if (!switchIn(context, 'idskip')) return y;
  if (!sameShape(x.shape, y.shape))
    throw new Error('with idskip, its output must have the shape of its input');
  return sketch.op('Add', [y, x]);
}

const pointwise = (context: Context): Sketched =>
  activated(context, context.sketch.conv(context.x, context.output[0]));

const BUILDERS: Record<string, (context: Context) => Sketched> = {
  expanded_conv: invertedBottleneck,
  Conv(context) {
    const { sketch, x, output } = context;
    return activated(
      context,
      sketch.conv(x, output[0], { kernel: 3, stride: Math.round(x.shape[2] / output[1]) || 1 }),
    );
  },
  Conv_1: pointwise,
  Conv_2: pointwise,
  AvgPool2D: ({ sketch, x }) => sketch.globalPool(x),
  Logits: ({ sketch, x, output }) =>
    sketch.linear(sketch.flatten(x.shape[2] * x.shape[3] > 1 ? sketch.globalPool(x) : x), output[0]),
};

/** A field that was left out or not understood would give the time of another block, so both are refused. */
function fieldsIn(kind: string, parts: string[], dialect: Dialect): Map<string, string> {
  const names = ['input', 'output'];
  if (kind === 'expanded_conv')
    names.push('expand', 'kernel', 'stride', 'idskip', ...(dialect === 'Once-for-All' ? ['se', 'hs'] : []));
  const fields = new Map<string, string>();
  for (const part of parts) {
    const [, name, value] = /^(\w+):(\d+(?:\.\d+|(?:x\d+)*))$/.exec(part) ?? [];
    if (!name) throw new Error(`"${part}" must be a name, a colon, and a number or a shape`);
    if (!names.includes(name)) throw new Error(`"${name}" is none of ${names.join(', ')}`);
    if (fields.has(name)) throw new Error(`it has ${name} twice`);
    fields.set(name, value);
  }
  const missing = names.filter((name) => !fields.has(name));
  if (missing.length > 0) throw new Error(`it lacks ${missing.join(', ')}`);
  return fields;
}

/** From HxWxC to channels first. */
function shapeIn(fields: Map<string, string>, name: string, ranks: number[]): number[] {
  const sizes = fields.get(name)?.split('x').map(Number) ?? [];
  if (ranks.includes(sizes.length) && sizes.every((size) => Number.isSafeInteger(size) && size > 0))
    return [sizes.pop()!, ...sizes];
  throw new Error(`its ${name} must be HxWxC`);
}

/** The whole block as one kernel under `key`. Throws what is wrong with the key. */
export function blockOf(key: string, dialect: Dialect, batch: number): Kernel {
  const [kind, ...parts] = key.split('-');
  if (!Object.hasOwn(BUILDERS, kind))
    throw new Error(`it must start with one of ${Object.keys(BUILDERS).join(', ')}`);
  const fields = fieldsIn(kind, parts, dialect);
  const sketch = new Sketch();
  const [x, output] = [
    sketch.input([batch, ...shapeIn(fields, 'input', [3])]),
    shapeIn(fields, 'output', [1, 3]),
  ];
  const y = BUILDERS[kind]({ sketch, dialect, x, output, fields });
  const [, channels, ...extent] = y.shape;
  if (!sameShape([channels, ...extent], output))
    throw new Error(`such a block gives ${formatShape([...extent, channels])}`);

  // In a network, a layer reads the block's result.
  const network = sketch.network(key, extent.length > 0 ? sketch.conv(y, 1) : y);
  for (const value of valuesOf(network).values()) checkSize('a tensor in it', byteSize(value), 'one tensor');
  const nodes = extent.length > 0 ? network.nodes.slice(0, -1) : network.nodes;
  return { ...piecesOf(network)({ head: nodes[0], nodes }), key };
}
