/** Builds timm's ResNets and MobileNetV3s from the names and shapes of their weights. */
import { GraphBuilder, type Value } from '../graph/builder.js';
import { withCard } from '../graph/card.js';
import type { Model, Network, Weights } from '../graph/ir.js';
import { InputError, listSome, messageOf } from '../support/errors.js';
import type { StoredTensor } from '../support/safetensors.js';
import { timmCard, type TimmConfig } from './configs.js';

type Tensors = Map<string, StoredTensor>;
type Activation = 'Relu' | 'HardSwish';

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
      return activation ? this.b.op(activation, [normalised], {}) : normalised;
    });
  }

  /** Squeeze-and-excitation, where the block has it. */
  excite(x: Value, [reduce, expand]: string[], gate: (x: Value) => Value): Value {
    if (!this.rankOf(reduce)) return x;
    const { b } = this;
    const squeezed = b.op('Relu', [this.conv(b.op('GlobalAveragePool', [x], {}), reduce)], {});
    return b.op('Mul', [x, gate(this.conv(squeezed, expand))], {});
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
  y = m.excite(y, [`${block}.se.fc1`, `${block}.se.fc2`], (gate) => m.b.op('Sigmoid', [gate], {}));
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

function mobileBlock(m: Modules, x: Value, block: string, activation: Activation, stride: number): Value {
  if (m.rankOf(`${block}.conv`)) return m.layer(x, `${block}.conv`, `${block}.bn1`, activation, stride);
  const expands = m.rankOf(`${block}.conv_pwl`) > 0;
  const [depthwiseNorm, projection, lastNorm] = expands
    ? ['bn2', 'conv_pwl', 'bn3']
    : ['bn1', 'conv_pw', 'bn2'];
  let y = expands ? m.layer(x, `${block}.conv_pw`, `${block}.bn1`, activation) : x;
  y = m.layer(y, `${block}.conv_dw`, `${block}.${depthwiseNorm}`, activation, stride);
  y = m.excite(y, [`${block}.se.conv_reduce`, `${block}.se.conv_expand`], (gate) =>
    m.b.op('HardSigmoid', [gate], { alpha: 1 / 6, beta: 0.5 }),
  );
  y = m.layer(y, `${block}.${projection}`, `${block}.${lastNorm}`);
  return stride === 1 && y.shape[1] === x.shape[1] ? m.b.scope(block, () => m.b.op('Add', [y, x], {})) : y;
}

/** What weights cannot show: the stride of each stage, and how many of the first stages use ReLU. */
function mobileNet(strides: number[], reluStages: number): typeof resNet {
  return (m, image) => {
    let x = m.layer(image, 'conv_stem', 'bn1', 'HardSwish', 2);
    for (const [stage, stride] of strides.entries())
      for (const [index, block] of m.members(`blocks.${stage}`).entries())
        x = mobileBlock(m, x, block, stage < reluStages ? 'Relu' : 'HardSwish', index === 0 ? stride : 1);
    const hidden = m.conv(m.b.op('GlobalAveragePool', [x], {}), 'conv_head');
    return m.classify(m.b.op('HardSwish', [hidden], {}), 'classifier');
  };
}

/** By name, since some other variants have the same weights and other ops. */
const FAMILIES: [RegExp, typeof resNet][] = [
  [/^(wide_|se)?resne(t|xt)\d+[cdst]?(_2|_\d+x\d+d)?$/, resNet],
  [/^mobilenetv3_small_\d+$/, mobileNet([2, 2, 2, 1, 2, 1], 2)],
  [/^mobilenetv3_large_\d+d?$/, mobileNet([1, 2, 2, 2, 1, 2, 1], 3)],
];

export const BUILT_FAMILIES = "timm's ResNet, ResNeXt, Wide ResNet, SE-ResNet and MobileNetV3";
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
