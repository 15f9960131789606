/** The public builder: it checks what a user asks for, and passes it on to the graph builder. */
import { z } from 'zod';
import { GraphBuilder, type Value } from '../graph/builder.js';
import { allOps, type Graph, type Shape } from '../graph/ir.js';
import { formatShape, sameShape } from '../graph/ops.js';
import { product, sum } from '../support/numbers.js';
import { quoted } from '../support/text.js';
import { check, described } from '../support/validate.js';
import {
  BLOCK_TYPES,
  buildBlock,
  DEFAULT_ACTIVATION,
  DEFAULT_KERNEL,
  DEFAULT_SE_RATIO,
  scaledWidth,
  straySetting,
} from './block-types.js';
import { outputName, type Problem } from './blocks.js';
import * as fields from './fields.js';
import { denseHead, pooledHead } from './heads.js';
import type {
  Activation,
  BlockOptions,
  ConvOptions,
  DepthwiseOptions,
  FeatureMap,
  PoolOptions,
  SpaceBuilder,
  SpaceOutput,
} from './public.js';

const MOST_LAYERS = 10_000;
const MOST_WEIGHTS = 500_000_000;

const window = { kernel: fields.kernel.default(DEFAULT_KERNEL), stride: fields.stride.default(1) };
const depthwiseOptions = z.strictObject({
  ...window,
  activation: fields.activation.default(DEFAULT_ACTIVATION),
});
const convOptions = depthwiseOptions.extend({
  channels: fields.channels,
  groups: fields.channels.default(1),
});
const poolOptions = z.strictObject({ type: z.enum(['max', 'average']), ...window });
const exciteOptions = z.strictObject({ ratio: fields.ratio.default(DEFAULT_SE_RATIO) });
const addOptions = z.strictObject({ activation: fields.activation.default('none') });
const blockOptions = depthwiseOptions.extend({
  type: z.enum(BLOCK_TYPES),
  channels: fields.channels.optional(),
  expansion: fields.expansion.optional(),
  se: fields.se.optional(),
});

const ACTIVATIONS: Record<Activation, (b: GraphBuilder, x: Value) => Value> = {
  relu: (b, x) => b.op('Relu', [x], {}),
  relu6: (b, x) => b.relu6(x),
  hardswish: (b, x) => b.op('HardSwish', [x], {}),
  swish: (b, x) => b.op('Mul', [x, b.op('Sigmoid', [x], {})], {}),
  none: (_, x) => x,
};

function parsed<T>(what: string, schema: z.ZodType<T>, given: unknown): T {
  const checked = check(schema, given);
  if (checked.mistakes) throw new Error(`${what} invalid${described(checked.mistakes[0])}`);
  return checked.value;
}

function optionsOf<T>(method: string, schema: z.ZodType<T>, given: unknown = {}): T {
  return parsed(`the options of ${method} are`, schema, given);
}

const shapeOf = ({ channels, height, width }: FeatureMap): Shape => [channels, height, width];

/** Feature maps show the widths that the user wrote, while the layers are `multiplier` times as wide. */
export class SupernetBuilder implements SpaceBuilder {
  readonly image: FeatureMap;
  private readonly graph = new GraphBuilder('the space');
  /** With the candidate that each was made in, if any. */
  private readonly values = new Map<FeatureMap, { value: Value; candidate?: object }>();
  private readonly outputs = new Map<SpaceOutput, Value>();
  private candidate?: object;

  constructor(
    private readonly problem: Problem,
    private readonly multiplier = 1,
  ) {
    const { input } = problem;
    this.image = this.mapOf(this.graph.input('input', input), input[0]);
  }

  /** After an error, the scopes in which it arose. */
  get place(): string {
    return this.graph.place.slice(0, -1);
  }

  conv(x: FeatureMap, options: ConvOptions): FeatureMap {
    const { channels, groups, activation, ...window } = optionsOf('conv', convOptions, options);
    const input = this.read(x, 'conv');
    if (x.channels % groups !== 0 || channels % groups !== 0)
      throw new Error(
        `conv cannot split ${x.channels} input and ${channels} output channels into ${groups} groups`,
      );
    // A depthwise convolution stays one at any width.
    const isDepthwise = groups > 1 && groups === x.channels;
    const factor = isDepthwise ? input.shape[1] / x.channels : this.multiplier;
    const sizes = { channels: factor * channels, groups: isDepthwise ? input.shape[1] : groups };
    const y = this.graph.batchNorm(this.graph.conv(input, { ...window, ...sizes }));
    return this.mapOf(ACTIVATIONS[activation](this.graph, y), channels);
  }

  depthwise(x: FeatureMap, options?: DepthwiseOptions): FeatureMap {
    this.read(x, 'depthwise');
    const { channels } = x;
    return this.conv(x, { ...optionsOf('depthwise', depthwiseOptions, options), channels, groups: channels });
  }

  pool(x: FeatureMap, options: PoolOptions): FeatureMap {
    const { type, kernel, stride } = optionsOf('pool', poolOptions, options);
    const y = this.graph.pool(
      type === 'max' ? 'MaxPool' : 'AveragePool',
      this.read(x, 'pool'),
      kernel,
      stride,
    );
    return this.mapOf(y, x.channels);
  }

  squeezeExcite(x: FeatureMap, options?: { ratio?: number }): FeatureMap {
    const { ratio } = optionsOf('squeezeExcite', exciteOptions, options);
    const [b, input] = [this.graph, this.read(x, 'squeezeExcite')];
    const y = b.scope('se', () => {
      const channels = this.multiplier * scaledWidth(x.channels, ratio);
      const hidden = b.conv(b.op('GlobalAveragePool', [input], {}), { channels, hasBias: true });
      const gates = b.conv(b.op('Relu', [hidden], {}), { channels: input.shape[1], hasBias: true });
      return b.op('Mul', [input, b.op('HardSigmoid', [gates], { alpha: Math.fround(1 / 6), beta: 0.5 })], {});
    });
    return this.mapOf(y, x.channels);
  }

  add(x: FeatureMap, y: FeatureMap, options?: { activation?: Activation }): FeatureMap {
    const inputs = [x, y].map((map) => this.read(map, 'add'));
    const { activation } = optionsOf('add', addOptions, options);
    if (!sameShape(shapeOf(x), shapeOf(y)))
      throw new Error(
        `add needs maps of one shape, but got ${formatShape(shapeOf(x))} and ${formatShape(shapeOf(y))}`,
      );
    // The image is never widened, and the op would broadcast a single channel of it.
    if (!sameShape(inputs[0].shape, inputs[1].shape))
      throw new Error('add ties a width to that of the image');
    return this.mapOf(ACTIVATIONS[activation](this.graph, this.graph.op('Add', inputs, {})), x.channels);
  }

  concat(maps: readonly FeatureMap[]): FeatureMap {
    const isList: boolean = Array.isArray(maps);
    if (!isList || maps.length === 0)
      throw new Error('concat takes one list of feature maps, as in concat([x, y])');
    const inputs = maps.map((map) => this.read(map, 'concat'));
    const sizes = new Set(maps.map(({ height, width }) => formatShape([height, width])));
    if (sizes.size > 1)
      throw new Error(`concat needs maps of one height and width, but got ${[...sizes].join(' and ')}`);
    if (maps.length === 1) return maps[0];
    return this.mapOf(this.graph.op('Concat', inputs, {}), sum(maps.map(({ channels }) => channels)));
  }

  block(x: FeatureMap, options: BlockOptions): FeatureMap {
    this.read(x, 'block');
    const settings = optionsOf('block', blockOptions, options);
    const stray = straySetting(settings.type, settings);
    if (stray) throw new Error(`a block of type ${settings.type} takes no ${stray}`);
    return buildBlock(this, x, settings);
  }

  choice(name: string, candidates: Readonly<Record<string, () => FeatureMap>>): FeatureMap {
    parsed('the name of a choice is', fields.name, name);
    const choice = `the choice ${quoted(name)}`;
    if (this.candidate)
      throw new Error(`${choice} lies inside another. List the combinations as the candidates of one`);
    const entries = Array.isArray(candidates) ? [] : Object.entries(candidates ?? {});
    if (entries.length === 0 || entries.some(([, build]) => typeof build !== 'function'))
      throw new Error(
        `${choice} needs a function for each label, as in { k3: () => b.conv(…), skip: () => x }`,
      );
    if (entries.length > fields.MOST_CANDIDATES)
      throw new Error(
        `${choice} has ${entries.length} candidates, and the limit is ${fields.MOST_CANDIDATES}`,
      );
    for (const [label] of entries) parsed(`a label of ${choice} is`, fields.name, label);
    if (entries.length === 1) return this.scope(name, () => this.scope(...entries[0]));

    let first: FeatureMap | undefined;
    const checked = (build: () => FeatureMap) => (): Value => {
      this.candidate = {};
      const result = build();
      if (!this.values.has(result)) throw new Error('the candidate must return a feature map');
      const [shape, expected] = [result, (first ??= result)].map((map) => formatShape(shapeOf(map)));
      if (shape !== expected)
        throw new Error(`the candidate gives ${shape}, but ${quoted(entries[0][0])} gives ${expected}`);
      const value = this.read(result, 'the candidate');
      this.candidate = undefined;
      return value;
    };
    const value = this.graph.choice(
      name,
      Object.fromEntries(entries.map(([label, build]) => [label, checked(build)])),
    );
    return this.mapOf(value, first!.channels);
  }

  scope<T>(name: string, build: () => T): T {
    parsed('the name of a scope is', fields.name, name);
    if (typeof build !== 'function') throw new Error(`the scope ${quoted(name)} needs a function`);
    return this.graph.scope(name, build);
  }

  classifier(x: FeatureMap): SpaceOutput {
    if (this.candidate) throw new Error('the classifier cannot lie inside a choice');
    const [features, { classes, dense }] = [this.read(x, 'classifier'), this.problem];
    const output: SpaceOutput = { kind: 'output' };
    this.outputs.set(
      output,
      dense
        ? denseHead(this.graph, features, this.guides(), classes, (channels) => this.multiplier * channels)
        : pooledHead(this.graph, features, classes),
    );
    return output;
  }

  finish(output: SpaceOutput): Graph {
    const result = this.outputs.get(output);
    if (!result) throw new Error('build must return the result of b.classifier(x), and cannot be async');
    const graph = this.graph.build({ [outputName(this.problem)]: result });
    const results = graph.nodes.flatMap((node) =>
      node.op === 'Choice' ? node.candidates.map((each) => each.output) : [],
    );
    const ops = allOps(graph);
    const read = new Set([...ops.flatMap(({ inputs }) => inputs), ...results, ...graph.outputs]);
    // It would be timed and counted, though no export has it.
    const unused = [...ops, ...graph.nodes].find(({ outputs }) => !read.has(outputs[0]));
    if (unused) throw new Error(`nothing uses the result of ${quoted(unused.name)}`);
    const weights = sum(Object.values(graph.weights).map(product));
    if (this.multiplier === 1 && weights > MOST_WEIGHTS)
      throw new Error(
        `it has ${weights.toLocaleString('en')} weights, and the limit is ${MOST_WEIGHTS.toLocaleString('en')}`,
      );
    return graph;
  }

  /** The input, and the first smaller map that every architecture has. */
  private guides(): { input: Value; early?: Value } {
    const [input, ...maps] = [...this.values.values()].flatMap(({ value, candidate }) =>
      candidate ? [] : value,
    );
    return { input, early: maps.find(({ shape }) => !sameShape(shape.slice(2), input.shape.slice(2))) };
  }

  private mapOf(value: Value, channels: number): FeatureMap {
    if (this.values.size > MOST_LAYERS)
      throw new Error(`it has more than the limit of ${MOST_LAYERS.toLocaleString('en')} layers`);
    const map = Object.freeze({
      kind: 'feature map',
      channels,
      height: value.shape.length === 4 ? value.shape[2] : 1,
      width: value.shape.at(-1)!,
    } as const);
    this.values.set(map, { value, candidate: this.candidate });
    return map;
  }

  private read(map: FeatureMap, reader: string): Value {
    const known = this.values.get(map);
    if (!known)
      throw new Error(
        `${reader} needs a feature map of this builder, but got ${map === undefined ? 'none' : quoted(map)}`,
      );
    if (known.candidate && known.candidate !== this.candidate)
      throw new Error(
        `${reader} reads ${quoted(known.value.name)}, which exists only inside its candidate. Use what the choice returns`,
      );
    return known.value;
  }
}
