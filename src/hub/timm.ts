/** Builds timm's ResNets, MobileNets and EfficientNets from the names and shapes of their weights. */
import { GraphBuilder, type Value } from '../graph/builder.js';
import { withCard } from '../graph/card.js';
import type { Model, Network, Weights } from '../graph/ir.js';
import { InputError, listSome, messageOf } from '../support/errors.js';
import type { StoredTensor } from '../support/safetensors.js';
import { timmCard, type TimmConfig } from './configs.js';

type Tensors = Map<string, StoredTensor>;
type Activation = keyof typeof ACTIVATIONS;

const ACTIVATIONS = {
  Relu: (b, x) => b.op('Relu', [x], {}),
  Relu6: (b, x) => b.relu6(x),
  HardSwish: (b, x) => b.op('HardSwish', [x], {}),
  Silu: (b, x) => b.op('Mul', [x, b.op('Sigmoid', [x], {})], {}),
  Sigmoid: (b, x) => b.op('Sigmoid', [x], {}),
  HardSigmoid: (b, x) => b.op('HardSigmoid', [x], { alpha: 1 / 6, beta: 0.5 }),
} satisfies Record<string, (b: GraphBuilder, x: Value) => Value>;

/** Writes the modules of a state dict, by their names in it. */
class Modules {
  readonly weights: Weights = new Map();

  constructor(
    readonly b: GraphBuilder,
    private readonly tensors: Tensors,
  ) {}

  /** The number of axes of a module's weight, or 0 where there is no such module. */
  rankOf(module: string): number {
    return this.tensors.get(`${module}.weight`)?.shape.length ?? 0;
  }

  /** The modules `${list}.0`, `${list}.1` and so on. */
  members(list: string): string[] {
    const names = [...this.tensors.keys()];
    const found: string[] = [];
    while (names.some((name) => name.startsWith(`${list}.${found.length}.`)))
      found.push(`${list}.${found.length}`);
    return found;
  }

  private weight(name: string): Value {
    const tensor = this.tensors.get(name);
    if (!tensor) throw new Error(`it lacks the weight ${name}`);
    const weight = this.b.weight(name, tensor.shape);
    this.weights.set(weight.name, tensor.values);
    return weight;
  }

  private weightAndBias(module: string): Value[] {
    const parts = this.tensors.has(`${module}.bias`) ? ['weight', 'bias'] : ['weight'];
    return parts.map((part) => this.weight(`${module}.${part}`));
  }

  conv(x: Value, module: string, stride = 1): Value {
    const weights = this.weightAndBias(module);
    const [, each, kernel] = weights[0].shape;
    const attributes = {
      strides: [stride, stride],
      pads: [0, 1, 2, 3].map(() => kernel >> 1),
      dilations: [1, 1],
      group: x.shape[1] / each,
    };
    return this.b.scope(module, () => this.b.op('Conv', [x, ...weights], attributes));
  }

  /** A convolution, its batch norm, and perhaps an activation. */
  layer(x: Value, conv: string, norm: string, activation?: Activation, stride = 1): Value {
    const y = this.conv(x, conv, stride);
    const vectors = ['weight', 'bias', 'running_mean', 'running_var'].map((part) =>
      this.weight(`${norm}.${part}`),
    );
    return this.b.scope(norm, () => {
      const normalised = this.b.batchNorm(y, vectors);
      return activation ? ACTIVATIONS[activation](this.b, normalised) : normalised;
    });
  }

  /** Squeeze-and-excitation, where the block has it. */
  excite(x: Value, [reduce, expand]: string[], [inner, gate]: Activation[]): Value {
    if (!this.rankOf(reduce)) return x;
    const { b } = this;
    const squeezed = ACTIVATIONS[inner](b, this.conv(b.op('GlobalAveragePool', [x], {}), reduce));
    return b.op('Mul', [x, ACTIVATIONS[gate](b, this.conv(squeezed, expand))], {});
  }

  /** A model that was saved without its classifier gives its features. */
  classify(pooled: Value, module: string): Record<string, Value> {
    const features = this.b.op('Flatten', [pooled], {});
    if (!this.rankOf(module)) return { features };
    const weights = this.weightAndBias(module);
    return { logits: this.b.scope(module, () => this.b.op('Gemm', [features, ...weights], {})) };
  }
}

function shortcut(m: Modules, x: Value, module: string, stride: number): Value {
  if (m.rankOf(`${module}.0`)) return m.layer(x, `${module}.0`, `${module}.1`, undefined, stride);
  if (!m.rankOf(`${module}.1`)) return x;
  // ResNet-D (He et al., arXiv 1812.01187) averages in place of the stride.
  const window = { kernel_shape: [2, 2], strides: [2, 2], pads: [0, 0, 0, 0] };
  const pooled =
    stride > 1 ? m.b.op('AveragePool', [x], { ...window, ceil_mode: 1, count_include_pad: 0 }) : x;
  return m.layer(pooled, `${module}.1`, `${module}.2`);
}

function residualBlock(m: Modules, x: Value, block: string, stride: number): Value {
  // A basic block has two layers and a bottleneck three. The stride is in the last but one.
  const count = m.rankOf(`${block}.conv3`) ? 3 : 2;
  let y = x;
  for (let n = 1; n <= count; n++)
    y = m.layer(
      y,
      `${block}.conv${n}`,
      `${block}.bn${n}`,
      n < count ? 'Relu' : undefined,
      n === count - 1 ? stride : 1,
    );
  y = m.excite(y, [`${block}.se.fc1`, `${block}.se.fc2`], ['Relu', 'Sigmoid']);
  const skipped = shortcut(m, x, `${block}.downsample`, stride);
  return m.b.scope(block, () => m.b.op('Relu', [m.b.op('Add', [y, skipped], {})], {}));
}

function resNet(m: Modules, image: Value): Record<string, Value> {
  const stem = m.rankOf('conv1')
    ? [['conv1', 'bn1']]
    : [
        ['conv1.0', 'conv1.1'],
        ['conv1.3', 'conv1.4'],
        ['conv1.6', 'bn1'],
      ];
  let x = stem.reduce((y, [conv, norm], index) => m.layer(y, conv, norm, 'Relu', index === 0 ? 2 : 1), image);
  x = m.b.pool('MaxPool', x, 3, 2);
  for (const stage of [1, 2, 3, 4])
    for (const [index, block] of m.members(`layer${stage}`).entries())
      x = residualBlock(m, x, block, stage > 1 && index === 0 ? 2 : 1);
  return m.classify(m.b.op('GlobalAveragePool', [x], {}), 'fc');
}

function withSkip(m: Modules, x: Value, y: Value, block: string, stride: number): Value {
  return stride === 1 && y.shape[1] === x.shape[1] ? m.b.scope(block, () => m.b.op('Add', [y, x], {})) : y;
}

/** MobileNetV4's bottleneck may have a depthwise filter before its expansion, and one after. The last has the stride. */
function universalBlock(m: Modules, x: Value, block: string, stride: number): Value {
  const has = (part: string): boolean => m.rankOf(`${block}.${part}.conv`) > 0;
  const apply = (y: Value, part: string, activation?: Activation, own = 1): Value =>
    has(part) ? m.layer(y, `${block}.${part}.conv`, `${block}.${part}.bn`, activation, own) : y;
  const expanded = apply(apply(x, 'dw_start', undefined, has('dw_mid') ? 1 : stride), 'pw_exp', 'Relu');
  return withSkip(m, x, apply(apply(expanded, 'dw_mid', 'Relu', stride), 'pw_proj'), block, stride);
}

function mobileBlock(m: Modules, x: Value, block: string, activation: Activation, stride: number): Value {
  if (m.rankOf(`${block}.conv`)) return m.layer(x, `${block}.conv`, `${block}.bn1`, activation, stride);
  if (m.rankOf(`${block}.pw_exp.conv`)) return universalBlock(m, x, block, stride);
  const expands = m.rankOf(`${block}.conv_pwl`) > 0;
  const [depthwiseNorm, projection, lastNorm] = expands
    ? ['bn2', 'conv_pwl', 'bn3']
    : ['bn1', 'conv_pw', 'bn2'];
  let y = expands ? m.layer(x, `${block}.conv_pw`, `${block}.bn1`, activation) : x;
  y = m.layer(y, `${block}.conv_dw`, `${block}.${depthwiseNorm}`, activation, stride);
  y = m.excite(
    y,
    [`${block}.se.conv_reduce`, `${block}.se.conv_expand`],
    activation === 'Silu' ? ['Silu', 'Sigmoid'] : ['Relu', 'HardSigmoid'],
  );
  return withSkip(m, x, m.layer(y, `${block}.${projection}`, `${block}.${lastNorm}`), block, stride);
}

/** What weights cannot show: the stride of each stage, the activation, and how many of the first stages use ReLU instead. */
function mobileNet(strides: number[], activation: Activation, reluStages = 0): typeof resNet {
  return (m, image) => {
    let x = m.layer(image, 'conv_stem', 'bn1', activation, 2);
    for (const [stage, stride] of strides.entries())
      for (const [index, block] of m.members(`blocks.${stage}`).entries())
        x = mobileBlock(m, x, block, stage < reluStages ? 'Relu' : activation, index === 0 ? stride : 1);
    const pooled = (map: Value): Value => m.b.op('GlobalAveragePool', [map], {});
    // From MobileNetV3 on, the last convolution comes after the pooling.
    if (m.rankOf('bn2')) return m.classify(pooled(m.layer(x, 'conv_head', 'bn2', activation)), 'classifier');
    const hidden = m.rankOf('norm_head')
      ? m.layer(pooled(x), 'conv_head', 'norm_head', activation)
      : ACTIVATIONS[activation](m.b, m.conv(pooled(x), 'conv_head'));
    return m.classify(hidden, 'classifier');
  };
}

const SEVEN_STAGES = [1, 2, 2, 2, 1, 2, 1];

/** By name, since some other variants have the same weights and other ops. */
const FAMILIES: [RegExp, typeof resNet][] = [
  [/^(wide_|se)?resne(t|xt)\d+[cdst]?(_2|_\d+x\d+d)?$/, resNet],
  [/^mobilenetv3_small_\d+$/, mobileNet([2, 2, 2, 1, 2, 1], 'HardSwish', 2)],
  [/^mobilenetv3_large_\d+d?$/, mobileNet(SEVEN_STAGES, 'HardSwish', 3)],
  [/^mobilenetv2_\d+d?$/, mobileNet(SEVEN_STAGES, 'Relu6')],
  [/^mobilenetv4_conv_small(_\d+)?$/, mobileNet([2, 2, 2, 2, 1], 'Relu')],
  [/^efficientnet_b[0-4]$/, mobileNet(SEVEN_STAGES, 'Silu')],
];

export const BUILT_FAMILIES =
  "timm's ResNet, ResNeXt, Wide ResNet, SE-ResNet, MobileNetV2, MobileNetV3, MobileNetV4-Conv-Small and EfficientNet-B0 to B4";
/** These change nothing that the weights do not show. */
const HARMLESS_ARGUMENTS = /^(num_classes|in_chans|drop_\w*rate)$/;

/** Why a model cannot be built, if it cannot. The configuration shows that before any weights are fetched. */
export function obstacleOf({
  architecture,
  global_pool: pool,
  model_args: args,
}: TimmConfig): string | undefined {
  if (!FAMILIES.some(([pattern]) => pattern.test(architecture))) return `it is a ${architecture}`;
  if (pool && pool !== 'avg') return `its global_pool is "${pool}"`;
  const changed = Object.keys(args ?? {}).filter((name) => !HARMLESS_ARGUMENTS.test(name));
  return changed.length > 0 ? `its model_args change ${changed.join(', ')}` : undefined;
}

/** The model takes any batch and any size of image, and keeps its batch norms. */
export function buildTimm(name: string, config: TimmConfig, tensors: Tensors): Model {
  const [, build] = FAMILIES.find(([pattern]) => pattern.test(config.architecture))!;
  const card = timmCard(config);
  const m = new Modules(new GraphBuilder(name), tensors);
  try {
    const graph = m.b.build(build(m, m.b.input('input', card.input!))) as Network;
    const unused = [...tensors.keys()].filter((each) => !m.weights.has(each));
    if (unused.length > 0) throw new Error(`these weights have no place in it:\n${listSome(unused, 5)}`);
    const signature = { input: ['batch', card.input![0], 'height', 'width'] };
    return { graph: { ...graph, signature, metadata: withCard({}, card) }, weights: m.weights };
  } catch (error) {
    throw new InputError(
      `${name} is not the ${config.architecture} that its config.json says: ${messageOf(error).replace(/\.$/, '')}.`,
    );
  }
}
