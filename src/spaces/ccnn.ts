/**
 * The continuous CNN that DNArch searches, for signals and images. A trunk keeps the input's resolution. Each block
 * reads its first channels, works at a resolution of its own, and adds to its first channels.
 */
import { GraphBuilder, type Value } from '../graph/builder.js';
import { countsOf, type Counts, type Extent } from '../graph/extents.js';
import type { Network } from '../graph/ir.js';
import type { Factor, Member, SizedSpace, Source } from '../graph/sized.js';
import { range } from '../support/numbers.js';
import { outputName, unchanged, type Problem } from './blocks.js';

export const BASE_CHANNELS = 32;
const BASE_BLOCKS = 4;
/** For signals, and for images. */
const BASE_KERNELS = [33, 9];
/** Widths and depth can grow to this many times the base's. */
const GROWTH = 2;
const MOST_TAPS = 1023;
/** Of the sigmoids, over an axis from −1 to 1. */
const TEMPERATURES = { width: 25, depth: 16, resolution: 25 };
/** For each sample. A steeper mask would have no slope between two frequencies of a short axis. */
const STEEPEST_RESOLUTION = 1.5;
/** Vector code takes channels in fours. */
const WIDTH_STEP = 4;

export const WIDTHS = ['in', 'mid', 'out'] as const;

export function blockName(block: number): string {
  return `block${block + 1}`;
}

/** The extents of a block that it has for each spatial axis. */
export function axesOf(block: number, measure: 'kernel' | 'resolution', axes: number): string[] {
  return (axes === 1 ? [''] : ['.y', '.x']).map((axis) => `${blockName(block)}/${measure}${axis}`);
}

function extentsOf({ input: [, ...lengths], widen = unchanged }: Problem, step: number): Extent[] {
  const grown = (name: string, measures: 'width' | 'depth', base: number): Extent => ({
    kind: 'extent',
    name,
    measures,
    base,
    most: GROWTH * base,
    step: measures === 'width' ? step : 1,
    temperature: (2 * TEMPERATURES[measures]) / (GROWTH * base),
  });
  const channels = widen(BASE_CHANNELS);
  const blocks = range(GROWTH * BASE_BLOCKS).flatMap((block): Extent[] => {
    const [resolutions, kernels] = [
      axesOf(block, 'resolution', lengths.length),
      axesOf(block, 'kernel', lengths.length),
    ];
    const spatial = lengths.flatMap((length, axis): Extent[] => {
      const taps = Math.min(MOST_TAPS, length - 1 + (length % 2));
      const temperature = Math.min(STEEPEST_RESOLUTION, (2 * TEMPERATURES.resolution) / length);
      const base = Math.min(taps, BASE_KERNELS[lengths.length - 1]);
      const [within, shared] = [resolutions[axis], { kind: 'extent', block, temperature } as const];
      return [
        { ...shared, name: within, measures: 'resolution', base: length, most: length, step: 1 },
        { ...shared, name: kernels[axis], measures: 'kernel', base, most: taps, step: 2, within },
      ];
    });
    const widths = WIDTHS.map((width) => ({
      ...grown(`${blockName(block)}/${width}`, 'width', channels),
      block,
      ...(width !== 'mid' && { within: 'trunk' }),
    }));
    return [...spatial, ...widths];
  });
  return [grown('depth', 'depth', BASE_BLOCKS), grown('trunk', 'width', channels), ...blocks];
}

class Writer {
  readonly b = new GraphBuilder('ccnn');
  readonly sources = new Map<string, Source>();

  constructor(private readonly counts: Counts) {}

  /** Masks are not negative, so on a batch norm they do what they would after its ReLU. */
  pointwise(label: string, x: Value, channels: number, factors: Factor[], hasRelu = true): Value {
    const { b } = this;
    return b.scope(label, () => {
      const y = b.batchNorm(b.conv(x, { channels }));
      for (const vector of ['scale', 'offset'])
        this.sources.set(b.place + vector, { kind: 'outputs', factors });
      return hasRelu ? b.op('Relu', [y], {}) : y;
    });
  }

  private channels(x: Value, start: number, end: number): Value {
    return end - start === x.shape[1] ? x : this.b.op('Slice', [x], { axis: 1, start, end, step: 1 });
  }

  private resampled(kind: 'down' | 'up', x: Value, axis: number, extent: string, length: number): Value {
    const matrix = this.b.weight(kind, [length, x.shape[2 + axis]]);
    this.sources.set(matrix.name, { kind, extent });
    return this.b.op('MatMul', [x, matrix], { axis: 2 + axis });
  }

  private depthwise(x: Value, axes: string[], factors: Factor[]): Value {
    const { b } = this;
    const taps = axes.map((name) => this.counts[name]);
    const filter = b.weight('kernel', [x.shape[1], 1, ...taps]);
    this.sources.set(filter.name, { kind: 'kernel', head: `${b.place}head`, axes, factors });
    const [ones, pads] = [taps.map(() => 1), [...taps, ...taps].map((count) => count >> 1)];
    return b.op('Conv', [x, filter], { strides: ones, pads, dilations: ones, group: x.shape[1] });
  }

  block(trunk: Value, block: number): Value {
    const { b, counts } = this;
    const [, width, ...lengths] = trunk.shape;
    const [reads, middle, writes] = WIDTHS.map((name) => `${blockName(block)}/${name}`);
    const resampled = [...axesOf(block, 'resolution', lengths.length).entries()].filter(
      ([, name]) => name in counts,
    );
    const read = this.channels(trunk, 0, counts[reads]);
    const skip = counts[writes] === counts[reads] ? read : this.channels(trunk, 0, counts[writes]);
    let x = resampled.reduce((y, [axis, name]) => this.resampled('down', y, axis, name, counts[name]), read);
    x = this.depthwise(x, axesOf(block, 'kernel', lengths.length), [{ extent: reads }, { extent: 'trunk' }]);
    x = this.pointwise('mix', x, counts[middle], [{ extent: middle }]);
    x = this.pointwise(
      'project',
      x,
      counts[writes],
      [{ extent: writes }, { extent: 'depth', unit: block }],
      false,
    );
    x = resampled.reduceRight((y, [axis, name]) => this.resampled('up', y, axis, name, lengths[axis]), x);
    const sum = b.op('Add', [x, skip], {});
    return counts[writes] === width
      ? sum
      : b.op('Concat', [sum, this.channels(trunk, counts[writes], width)], {});
  }

  decoder(trunk: Value, { classes, dense }: Problem): Value {
    const { b } = this;
    this.sources.set(b.place + (dense ? 'filter' : 'matrix'), {
      kind: 'inputs',
      factors: [{ extent: 'trunk' }],
    });
    if (dense) return b.conv(trunk, { channels: classes, hasBias: true });
    return b.linear(b.op('Flatten', [b.op('GlobalAveragePool', [trunk], {})], {}), classes);
  }
}

function memberOf(problem: Problem, counts: Counts, blocks = range(counts.depth)): Member {
  const writer = new Writer(counts);
  const { b, sources } = writer;
  const trunk = blocks.reduce(
    (x, block) => b.scope(blockName(block), () => writer.block(x, block)),
    writer.pointwise('encoder', b.input('input', problem.input), counts.trunk, []),
  );
  const output = b.scope('decoder', () => writer.decoder(trunk, problem));
  return { network: b.build({ [outputName(problem)]: output }) as Network, sources };
}

export function sizedCcnn(problem: Problem, widthStep = WIDTH_STEP): SizedSpace {
  return {
    extents: extentsOf(problem, widthStep),
    member: (counts, blocks) => memberOf(problem, counts, blocks),
  };
}

/** The base network. To a strategy that knows no extents, it is a plain one. */
export function ccnn(problem: Problem): Network & { extents: Extent[] } {
  const extents = extentsOf(problem, 1);
  return { ...memberOf(problem, countsOf(extents, {})).network, extents };
}
