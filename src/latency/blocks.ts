/** The blocks that the keys of ProxylessNAS's and Once-for-All's tables stand for. */
import { formatShape, sameShape } from '../graph/ops.js';
import { checkSize } from '../onnx/limits.js';
import { Sketch, type Sketched } from '../onnx/sketch.js';
import { byteSize } from '../onnx/types.js';
import { piecesOf, type Kernel } from './kernels.js';

export interface Dialect {
  /** In `proxyless`, `expand` is a ratio; in `once-for-all`, the number of middle channels. */
  name: 'proxyless' | 'once-for-all';
  /** The layers around the blocks then end in hard swish, and else in ReLU6. */
  isMobileNetV3: boolean;
}

interface Context {
  sketch: Sketch;
  dialect: Dialect;
  x: Sketched;
  /** Channels, then height and width if the key has them. */
  output: number[];
  field: (name: string, fallback?: number) => number;
}

function activated({ sketch, dialect }: Context, x: Sketched, isHardSwish = dialect.isMobileNetV3): Sketched {
  if (!dialect.isMobileNetV3) return sketch.relu6(x);
  return sketch.op(isHardSwish ? 'HardSwish' : 'Relu', [x]);
}

/** A quarter of the channels, in MobileNet's multiples of 8 that never round down by over a tenth. */
function squeezedWidth(channels: number): number {
  const quarter = Math.floor(channels / 4);
  const rounded = Math.max(8, 8 * Math.round(quarter / 8));
  return rounded < 0.9 * quarter ? rounded + 8 : rounded;
}

function invertedBottleneck(context: Context): Sketched {
  const { sketch, dialect, x, output, field } = context;
  const width = Math.round(field('expand') * (dialect.name === 'proxyless' ? x.shape[1] : 1));
  const activate = (y: Sketched): Sketched => activated(context, y, field('hs', 0) > 0);
  let y = width === x.shape[1] ? x : activate(sketch.conv(x, width));
  y = activate(sketch.conv(y, width, { kernel: field('kernel'), stride: field('stride'), group: width }));
  if (field('se', 0)) {
    const squeezed = sketch.op('Relu', [sketch.conv(sketch.globalPool(y), squeezedWidth(width))]);
    y = sketch.op('Mul', [y, sketch.op('HardSigmoid', [sketch.conv(squeezed, width)])]);
  }
  y = sketch.conv(y, output[0]);
  if (!field('idskip', 0)) return y;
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
const FIELDS = ['input', 'output', 'expand', 'kernel', 'stride', 'idskip', 'se', 'hs'];

/** From HxWxC to channels first. */
function shapeIn(fields: Map<string, string>, name: string, ranks: number[]): number[] {
  const sizes = fields.get(name)?.split('x').map(Number) ?? [];
  if (ranks.includes(sizes.length) && sizes.every((size) => Number.isInteger(size) && size > 0))
    return [sizes.pop()!, ...sizes];
  throw new Error(`its ${name} must be HxWxC`);
}

/** The whole block as one kernel under `key`. Throws what is wrong with the key. */
export function blockOf(key: string, dialect: Dialect, batch: number): Kernel {
  const [kind, ...parts] = key.split('-');
  if (!Object.hasOwn(BUILDERS, kind))
    throw new Error(`it must start with one of ${Object.keys(BUILDERS).join(', ')}`);
  const fields = new Map(parts.map((part) => part.split(':', 2) as [string, string]));
  const unknown = [...fields.keys()].find((name) => !FIELDS.includes(name));
  if (unknown !== undefined) throw new Error(`"${unknown}" is none of ${FIELDS.join(', ')}`);
  const field = (name: string, fallback?: number): number => {
    const value = Number(fields.get(name) ?? fallback);
    const isSwitch = fallback !== undefined;
    const isValid = isSwitch
      ? [0, 1].includes(value)
      : value >= 1 && Number.isInteger(name === 'expand' ? Math.round(value) : value);
    if (isValid) return value;
    throw new Error(`its ${name} must be ${isSwitch ? '0 or 1' : 'a number of 1 or more'}`);
  };
  const sketch = new Sketch();
  const [x, output] = [
    sketch.input([batch, ...shapeIn(fields, 'input', [3])]),
    shapeIn(fields, 'output', [1, 3]),
  ];
  const y = BUILDERS[kind]({ sketch, dialect, x, output, field });
  const [, channels, ...extent] = y.shape;
  if (!sameShape([channels, ...extent], output))
    throw new Error(`such a block gives ${formatShape([...extent, channels])}`);

  // In a network, a layer reads the block's result.
  const flow = sketch.flow(key, extent.length > 0 ? sketch.conv(y, 1) : y);
  for (const value of flow.values.values()) checkSize('a tensor in it', byteSize(value), 'one tensor');
  const nodes = extent.length > 0 ? flow.nodes.slice(0, -1) : flow.nodes;
  return { ...piecesOf(flow)({ head: nodes[0], nodes }), key };
}
