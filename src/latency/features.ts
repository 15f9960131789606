/** Reads a key as a point among kernels of its kind, so that times can be interpolated between such points. */
import { onnxHas } from '../graph/ops.js';
import type { Profile } from '../runtime/profile.js';
import { clamp, product, sum } from '../support/numbers.js';
import { parseKey, partsOf } from './keys.js';
import { isPointwise, labelsOf } from './labels.js';
import { numbers, tensorsIn, windowOf, type Fields } from './window.js';

export interface Features {
  /** Kernels of different families take different paths through a runtime, and say nothing of each other. */
  family: string;
  /** A wider family, which answers where its own cannot. */
  kin?: string;
  /** How far it can be from what was measured is judged on these. */
  sizes: number[];
  /** Where it lies in its family, in doublings. Widths are padded, so one step of the staircase is one place. */
  place: number[];
  /** Amounts of work, each of which has a cost that is fitted. */
  terms: Record<string, number>;
  /** Its pointwise ops and those that are fused into it, each of which is a term too. */
  pointwise: string[];
  /** It only passes over a few values, as a norm of one token does. */
  isTiny?: boolean;
  /** Of its result. */
  elements: number;
}

interface Input {
  batch: number;
  channels: number;
  /** Height and width, or a length. */
  extent: number[];
  /** Rounds channels up to the runtime's blocks. */
  padded: (channels: number) => number;
  block: number;
  precision: Profile['precision'];
}

/** Vector code needs channels in fours; for other widths a runtime falls back on slower code. */
const ALIGNMENT = 4;
/** The blocks of output channels that a convolution computes in one pass over its input. */
const BLOCKS_IN_A_PASS = 4;
/** The channels that an integer kernel takes in one vector. */
const INTEGER_LANES = 8;
/** The columns that a matrix product takes at a time. */
const PRODUCT_LANES = 16;

/** Past these, no cache holds the operands and time grows in proportion, so a larger kernel lies where these do. */
export const PROPORTIONAL = { rows: 1024, weights: 2 ** 23, elements: 2 ** 22 };

/** A product with more rows is no longer limited by reading its weights, whether they are a batch or tokens. */
const MOST_VECTORS = 4;
const FEW_ELEMENTS = 4096;

const log = Math.log2;

type Head = Omit<Features, 'pointwise'>;

function kindOf(channels: number, out: number, group: number, area: number): string {
  if (group === 1) return area === 1 ? 'pointwise' : 'dense';
  return group === channels && out === group ? 'depthwise' : 'grouped';
}

/**
 * In int8 the channels come last, and padding is read like any other value. A runtime has fast kernels for widths
 * that are whole vectors. Its general ones take the channels that are left over one by one.
 */
function integerConvolution(input: Input, fields: Fields): Head {
  const { channels, padded } = input;
  const [out, group] = [Number(fields.out), Number(fields.group ?? 1)];
  const { area, positions } = windowOf(input, fields);
  const kind = kindOf(channels, out, group, area);
  const isDepthwise = kind === 'depthwise';
  const isAligned = isDepthwise
    ? out % (2 * INTEGER_LANES) === 0
    : group === 1 && channels % ALIGNMENT === 0 && out % INTEGER_LANES === 0;
  const leftOver = out % (isDepthwise ? INTEGER_LANES : ALIGNMENT);
  const reads = isDepthwise ? 1 : (ALIGNMENT * Math.ceil((area * channels) / group / ALIGNMENT)) / area;
  const writes = isDepthwise ? out - leftOver : group * padded(out / group);
  const taps = positions * area;
  const float = convolution(input, fields);
  return {
    ...float,
    family: `${kind} ${isAligned ? 'aligned' : 'unaligned'}`,
    place: [...float.place, leftOver / ALIGNMENT],
    terms: {
      macs: taps * reads * out,
      paddedMacs: taps * reads * writes,
      leftOverMacs: isDepthwise ? taps * leftOver : 0,
      taps,
      patches: taps * channels,
      weights: area * reads * writes,
      positions: positions * group,
      written: positions * out,
      paddedWritten: positions * writes,
      leftOver: positions * leftOver,
    },
  };
}

function convolution(input: Input, fields: Fields): Head {
  const { batch, channels, extent, block } = input;
  const [out, group] = [Number(fields.out), Number(fields.group ?? 1)];
  const { area, stride, dilation, positions, rows, rowTaps, innerTaps, edgeTaps } = windowOf(input, fields);
  const kind = kindOf(channels, out, group, area);
  const isThin = group === 1 && channels < block;
  const isAligned =
    kind === 'grouped'
      ? [channels, out].every((count) => count % (group * block) === 0)
      : channels % ALIGNMENT === 0;
  const padded = isThin || isAligned ? input.padded : (count: number): number => count;
  const [reads, writes] = [isThin || group > 1 ? channels / group : padded(channels), padded(out)];
  const passes =
    group > 1 ? (kind === 'depthwise' ? writes : group) : Math.ceil(writes / (BLOCKS_IN_A_PASS * block));
  const elements = positions * writes;
  return {
    family: `${kind} ${isThin ? 'thin' : isAligned ? 'aligned' : 'unaligned'}`,
    sizes: [
      reads,
      writes,
      Math.sqrt(positions),
      Math.sqrt(area),
      Math.sqrt(stride),
      Math.sqrt(dilation),
      Math.sqrt(elements * reads * area),
    ],
    place: [
      0.7 * log(reads),
      0.7 * log(writes),
      log(positions),
      log(area),
      log(stride),
      log(dilation),
      log(group > 1 && kind !== 'depthwise' ? writes / group : 1),
    ],
    terms: {
      macs: elements * reads * area,
      paddedMacs:
        positions * area * input.padded(out) * (group > 1 || isThin ? reads : input.padded(channels)),
      // Most runtimes read fewer channels than a block as they are, but one may pad all that fill a vector.
      ...(isThin && { thinMacs: elements * area * (channels < ALIGNMENT ? channels : block) }),
      innerMacs: innerTaps * reads * writes,
      edgeMacs: edgeTaps * reads * writes,
      rowStarts: rowTaps * reads * writes,
      innerReads: innerTaps * reads * passes,
      edgeReads: edgeTaps * reads * passes,
      patches: area * stride > 1 ? positions * area * channels : 0,
      stridedPatches: stride > 1 ? positions * area * channels : 0,
      weights: area * reads * writes,
      rows: rows * writes,
      groups: batch * group,
      channelsIn: channels,
      channelsOut: writes,
      read: batch * product(extent) * padded(channels),
      written: elements,
    },
    elements,
  };
}

function pooling(input: Input, fields: Fields): Head {
  const { batch, channels, extent, block } = input;
  const { area, stride, positions, rows, innerTaps, edgeTaps } = windowOf(input, fields);
  const elements = positions * channels;
  const read = batch * product(extent) * channels;
  return {
    family: channels % block === 0 ? 'aligned' : 'unaligned',
    sizes: [channels, Math.sqrt(read / channels), Math.sqrt(area)],
    place: [0.7 * log(channels), log(read / channels), log(area), log(stride)],
    terms: {
      inner: innerTaps * channels,
      edge: edgeTaps * channels,
      rows: rows * channels,
      channels,
      read,
      written: elements,
    },
    elements,
  };
}

function linear({ batch, channels, extent, padded }: Input, out: number): Head {
  const sizes = [channels, ...extent];
  const [rows, reads, writes] = [batch * product(sizes.slice(0, -1)), sizes.at(-1)!, padded(out)];
  const weights = reads * writes;
  const isOfTokens = rows > Math.min(batch, MOST_VECTORS);
  const extents = isOfTokens
    ? [Math.min(rows, PROPORTIONAL.rows), Math.min(weights, PROPORTIONAL.weights)]
    : [rows, weights];
  return {
    family: isOfTokens ? 'of tokens' : '',
    sizes: extents,
    // Above all, it matters which cache the weights fit in.
    place: [...extents.map(log), 0.3 * log(reads / writes)],
    terms: { macs: rows * weights, weights, read: rows * reads, written: rows * writes },
    elements: rows * writes,
  };
}

/** A product of two computed stacks of matrices, as in attention. */
function stacked({ batch, channels, extent }: Input, fields: Fields): Head | undefined {
  const [[other], [{ shape }]] = [tensorsIn(fields.with), tensorsIn(fields.to)];
  if (!other || other.isConstant || shape.length < 2) return undefined;
  const [planes, [rows, columns], depth] = [
    product(shape.slice(0, -2)),
    shape.slice(-2),
    extent.at(-1) ?? channels,
  ];
  const vectors = Math.ceil(columns / PRODUCT_LANES);
  const lengths = [rows, depth, columns].map((length) => Math.min(length, PROPORTIONAL.rows / 2));
  const elements = planes * rows * columns;
  return {
    family: '',
    sizes: lengths.map(Math.sqrt),
    place: [0.3 * log(planes), ...lengths.map((length) => 0.7 * log(length))],
    terms: {
      macs: elements * depth,
      paddedMacs: planes * rows * vectors * depth,
      planes,
      packed: planes * depth * vectors,
      rows: planes * rows,
      read: batch * channels * product(extent),
      written: elements,
    },
    elements,
  };
}

/** A product that gives each input position a whole window, and a pass that adds those up. */
function transposedConvolution({ batch, channels, extent }: Input, fields: Fields): Head | undefined {
  const [[filter], [{ shape }]] = [tensorsIn(fields.with), tensorsIn(fields.to)];
  if (!filter?.isConstant) return undefined;
  const [positions, area, elements] = [
    batch * product(extent),
    product(filter.shape.slice(2)),
    product(shape),
  ];
  const [group, out] = [Number(fields['@group'] ?? 1), shape[1]];
  const windows = positions * out * area;
  return {
    family: group > 1 ? 'grouped' : '',
    sizes: [channels, Math.sqrt(out), Math.sqrt(positions), Math.sqrt(area)],
    place: [0.7 * log(channels), 0.7 * log(out), 0.7 * log(positions), log(area), log(elements / windows)],
    terms: {
      macs: (windows * channels) / group,
      windows,
      weights: product(filter.shape),
      groups: batch * group,
      read: positions * channels,
      written: elements,
      fromLayer: fields.plain?.includes('in') ? 0 : positions * channels,
      toLayer: fields.plain?.includes('out') ? 0 : elements,
    },
    elements,
  };
}

/** A stored matrix in front of each plane of a feature map. */
function planewise({ batch, channels, extent }: Input, fields: Fields): Head | undefined {
  const [writes, reads] = numbers(/^const:(\d+x\d+)$/.exec(fields.with ?? '')?.[1]) ?? [];
  if (extent.length !== 2 || reads !== extent[0]) return undefined;
  const [planes, columns] = [batch * channels, extent[1]];
  const vectors = Math.ceil(columns / PRODUCT_LANES);
  const elements = planes * writes * columns;
  return {
    family: '',
    sizes: [planes, Math.sqrt(reads * writes), columns],
    place: [0.7 * log(planes), log(reads), log(writes), log(columns)],
    terms: {
      macs: elements * reads,
      paddedMacs: planes * writes * vectors * reads,
      planes,
      packed: planes * reads * vectors,
      rows: planes * writes,
      read: planes * reads * columns,
      written: elements,
      fromLayer: fields.plain?.includes('in') ? 0 : planes * reads * columns,
      toLayer: fields.plain?.includes('out') ? 0 : elements,
    },
    elements,
  };
}

/** Ops whose time follows the elements that they read and write. */
function streaming(op: string, { batch, channels, extent, block }: Input, fields: Fields): Head {
  const read = batch * channels * product(extent);
  const widths = [channels, ...(op === 'Concat' && !fields.to && fields.with ? numbers(fields.with)! : [])];
  const results = tensorsIn(fields.to);
  const made = fields.to && results.map(({ shape }) => product(shape));
  const elements = made
    ? sum(made)
    : op.startsWith('Global')
      ? batch * channels
      : (read / channels) * sum(widths);
  const isAligned = extent.length !== 2 || widths.every((width) => width % block === 0);
  const [fromLayer, toLayer] = ['in', 'out'].map((side, slot) => {
    const rank = slot === 0 || !fields.to ? 2 + extent.length : results[0].shape.length;
    return Number(rank === 4 && !fields.plain?.includes(side));
  });
  const moved = Math.max(read, elements);
  return {
    family: '',
    sizes: [Math.sqrt(clamp(moved, FEW_ELEMENTS, PROPORTIONAL.elements))],
    isTiny: moved <= FEW_ELEMENTS,
    place: [
      0.7 * log(Math.min(moved, PROPORTIONAL.elements)),
      0.5 * log(extent.at(-1) ?? 1),
      0.7 * log(elements / read),
      2 * fromLayer,
      2 * toLayer,
      2 * Number(isAligned),
    ],
    terms: {
      read,
      written: elements,
      rows: moved / (extent.at(-1) ?? 1),
      planes: batch * sum(widths),
      unaligned: isAligned ? 0 : moved,
      fromLayer: fromLayer * read,
      toLayer: toLayer * elements,
    },
    elements,
  };
}

/** The attributes that change the work of a streaming op. */
const MODES = ['@mode', '@size', '@perm'];
const USUAL_MODES = ['constant', 'nearest'];

/** It starts anew for each channel, and may need another layout than its neighbours. */
const GATE = 'Mul(channel)';
const MASK_TYPES = ['bool', 'int64'];
/** These move or test floats, whatever the type of their first input or their result. */
const ON_FLOATS = ['Where', 'IsNaN', 'Gather'];

/** The many small steps that prepare a mask or indices cost too little to be told apart. */
function isOnMasks(op: string, fields: Fields): boolean {
  const [from, to = from] = [fields.type ?? 'float32', tensorsIn(fields.to)[0]?.type];
  if (!isPointwise(op) && !onnxHas(op, 'view') && !onnxHas(op, 'streams')) return false;
  if (ON_FLOATS.includes(op)) return MASK_TYPES.includes(from) && MASK_TYPES.includes(to);
  return MASK_TYPES.includes(from) || MASK_TYPES.includes(to);
}

function masking({ batch, channels, extent }: Input, fields: Fields): Features {
  const read = batch * channels * product(extent);
  const elements = Math.max(read, ...tensorsIn(fields.to).map(({ shape }) => product(shape)));
  const size = clamp(elements, 256, PROPORTIONAL.elements / 8);
  const terms = { start: 1, read, written: elements };
  return {
    family: 'masks',
    sizes: [Math.sqrt(size)],
    place: [0.7 * log(size)],
    terms,
    pointwise: [],
    elements,
  };
}

/** A runtime has fast code for a transposition that leaves the last axis in place, and for one that moves a single axis. */
function kindOfTransposition(perm: number[]): string {
  if (perm.at(-1) === perm.length - 1) return 'rows';
  const isSorted = (axes: number[]): boolean =>
    axes.every((axis, place) => place === 0 || axis > axes[place - 1]);
  return perm.some((_, place) => isSorted(perm.toSpliced(place, 1))) ? 'one axis' : 'values';
}

function kinOf(op: string, fields: Fields): string | undefined {
  // Exporters write the product of tokens either way.
  if (op === 'Gemm' && Number(fields.batch) > MOST_VECTORS) return 'MatMul of tokens';
  if (op === GATE) return 'pointwise';
  const perm = op === 'Transpose' ? numbers(fields['@perm']) : undefined;
  return perm && `Transpose of ${kindOfTransposition(perm)}`;
}

function headOf(op: string, input: Input, fields: Fields): { name: string; head: Head } | undefined {
  if (op === GATE) return { name: 'gate', head: streaming(op, input, fields) };
  if (isPointwise(op)) return { name: 'pointwise', head: streaming(op, input, fields) };
  if (onnxHas(op, 'view')) return { name: 'view', head: streaming(op, input, fields) };
  if (onnxHas(op, 'streams')) {
    const modes = MODES.flatMap((name) => fields[name] ?? []).filter((mode) => !USUAL_MODES.includes(mode));
    return { name: [op, ...modes].join(' '), head: streaming(op, input, fields) };
  }
  const stack = onnxHas(op, 'product') && fields.to ? stacked(input, fields) : undefined;
  if (stack) return { name: 'MatMul of stacks', head: stack };
  const spread = op === 'ConvTranspose' ? transposedConvolution(input, fields) : undefined;
  if (spread) return { name: `${op} ${input.extent.length}-D`, head: spread };
  const planes = onnxHas(op, 'product') && fields.to ? planewise(input, fields) : undefined;
  if (planes) return { name: 'MatMul by plane', head: planes };
  const [matrix] = op === 'MatMulInteger' ? tensorsIn(fields.with) : [];
  if (matrix?.isConstant && matrix.shape.length === 2)
    return { name: op, head: linear(input, matrix.shape[1]) };
  // A key in the general form is of an unusual variant.
  if (fields.to) return undefined;
  if (op === 'Conv') {
    const head = (input.precision === 'int8' ? integerConvolution : convolution)(input, fields);
    return { name: `Conv ${input.extent.length}-D`, head };
  }
  if (onnxHas(op, 'pool')) return { name: `${op} ${input.extent.length}-D`, head: pooling(input, fields) };
  return onnxHas(op, 'product') ? { name: op, head: linear(input, Number(fields.out)) } : undefined;
}

/** Undefined for a kernel whose time cannot be told from others. `block` is the runtime's block of channels. */
export function featuresOf(
  key: string,
  block: number,
  precision: Profile['precision'] = 'float32',
): Features | undefined {
  const { ops, fields } = parseKey(key);
  const { labels, transposes } = labelsOf(ops, fields);
  const [channels, ...extent] = numbers(fields.in ?? fields.length?.replace('scalar', '1')) ?? [];
  // An op that follows another may be fused into it, and cost far less than it does in front.
  const pointwise = labels.flatMap((label, index) =>
    isPointwise(label) ? (index > 0 ? `+${label}` : label) : [],
  );
  if (!channels || labels.slice(1).some((label) => !isPointwise(label))) return undefined;
  const padded = (count: number): number => block * Math.ceil(count / block);
  const input = { batch: Number(fields.batch ?? 1), channels, extent, padded, block, precision };
  if (isOnMasks(labels[0], fields)) return masking(input, fields);
  const found = headOf(labels[0], input, fields);
  if (!found?.head.place.every(Number.isFinite)) return undefined;
  const { family, terms, ...rest } = found.head;
  const all: Record<string, number> = { ...terms, start: 1, nodes: labels.length };
  if (transposes > 0) {
    // As one of its ops, it is answered only where such kernels were measured.
    pointwise.push('Transpose');
    all.transposed = sum(tensorsIn(fields.from).map(({ shape }) => product(shape)));
  }
  for (const part of partsOf(key).slice(1).map(parseKey)) {
    const [first, ...others] = labelsOf(part.ops, part.fields).labels;
    // What scales an integer product is part of it, however it is spread. Its bias comes with that.
    if (labels[0] !== 'MatMulInteger' || !/^(Cast|Mul)/.test(first)) pointwise.push(`&${first}`);
    pointwise.push(...others.filter((label) => label !== 'Add(const-row)').map((label) => `+${label}`));
  }
  for (const label of pointwise) all[label] = (all[label] ?? 0) + rest.elements;
  const named = (...parts: string[]): string =>
    [...parts, fields.type, fields.weights].filter(Boolean).join(' ');
  const kin = kinOf(labels[0], fields);
  return { ...rest, family: named(found.name, family), kin: kin && named(kin), terms: all, pointwise };
}
