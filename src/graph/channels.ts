/** The channel groups of a graph, and its shapes as functions of their widths. */
import { cached } from '../support/cached.js';
import { grouped, range } from '../support/numbers.js';
import { groupChannels, tally, type Gate, type Grouping, type Whole } from './groups.js';
import type { Graph, OpNode, Shape } from './ir.js';
import { recordOf, sizesOf } from './ops.js';
import { inferShapes, type ShapeOf } from './shapes.js';
import { Trace, type Lane } from './trace.js';

export type { Gate, Whole };

/** By group: the indices of the gates that are kept, ascending. */
export type Masks = number[][];

/** By group: how many gates are kept. */
export type Widths = readonly number[];

export interface Channels {
  /** In graph order, each named after the first layer that makes its channels. */
  groups: Gate[];
  /** The number of gates in all groups. */
  count: number;
  whole: Whole[];
  /** For a value or a weight: the gate of each position along an axis, -1 where fixed. Undefined if all are. */
  gatesOf(name: string, axis: number): Int32Array | undefined;
  /**
   * The filters and matrices that mix gated channels, with the gate of each position along their input axis.
   * Multiplying these by the mask is the masked network: it acts after every bias and batch norm.
   */
  maskedWeights: Map<string, Int32Array>;
  /** By the result of a norm across gated channels: their gates. It must leave closed ones out of its statistics. */
  maskedNorms: Map<string, Int32Array>;
  /** The groups that the shape of a value or weight depends on, ascending. */
  groupsOf(name: string): number[];
  /** The shape of a value or weight before any cut. */
  shapeOf: ShapeOf;
  /** Each size is linear in the widths, which may be fractional. */
  shapeAt(name: string, widths: Widths): Shape;
  /** The node with the attributes that it has at these widths. */
  nodeAt(node: OpNode, widths: Widths): OpNode;
}

/** An axis that can be cut. Its size is `fixed` + Σ `repeats` × the width of `group`. */
interface Span {
  gates: Int32Array;
  fixed: number;
  terms: { group: number; repeats: number }[];
}

function spanOf(lane: Lane, { groups, groupOf, gatesOf }: Grouping): Span | undefined {
  const gates = gatesOf(lane);
  const open = gates.filter((gate) => gate >= 0);
  if (open.length === 0) return undefined;
  const terms = [...tally(open.map((gate) => groupOf[gate]))].map(([group, count]) => ({
    group,
    repeats: count / groups[group].size,
  }));
  return { gates, fixed: gates.length - open.length, terms };
}

function sizeAt({ fixed, terms }: Span, widths: Widths): number {
  return terms.reduce((size, { group, repeats }) => size + repeats * widths[group], fixed);
}

function findChannels(graph: Graph): Channels {
  const shapeOf = inferShapes(graph);
  const trace = new Trace(graph, shapeOf);
  const grouping = groupChannels(trace);
  // Most tensors share their lane with others.
  const byLane = new Map<Lane | undefined, Span | undefined>(
    trace.allLanes.map((lane) => [lane, spanOf(lane, grouping)]),
  );
  const spans = new Map([...trace.lanes].map(([name, axes]) => [name, axes.map((lane) => byLane.get(lane))]));

  const gatesOf: Channels['gatesOf'] = (name, axis) => spans.get(name)?.[axis]?.gates;
  const shapeAt: Channels['shapeAt'] = (name, widths) => {
    const axes = spans.get(name) ?? [];
    return shapeOf(name).map((size, axis) => (axes[axis] ? sizeAt(axes[axis], widths) : size));
  };
  const masked = trace.readers.filter(({ weight }) => gatesOf(weight, 1));
  return {
    groups: grouping.groups,
    count: grouping.groupOf.length,
    whole: grouping.whole,
    gatesOf,
    maskedWeights: new Map(masked.map(({ weight }) => [weight, gatesOf(weight, 1)!])),
    maskedNorms: new Map(
      [...trace.norms].flatMap(([name, lane]) => (byLane.get(lane) ? [[name, byLane.get(lane)!.gates]] : [])),
    ),
    groupsOf(name) {
      const terms = (spans.get(name) ?? []).flatMap((span) => span?.terms ?? []);
      return [...new Set(terms.map(({ group }) => group))].sort((a, b) => a - b);
    },
    shapeOf,
    shapeAt,
    nodeAt(node, widths) {
      const record = recordOf(node);
      if (!record.cut) return node;
      const before = trace.skipped.get(node.outputs[0]);
      const span = byLane.get(before);
      const now = {
        ...sizesOf(node, (name) => shapeAt(name, widths)),
        skipped: span ? sizeAt(span, widths) : (before?.length ?? 0),
      };
      return { ...node, attributes: record.cut(node.attributes, now, sizesOf(node, shapeOf)) } as OpNode;
    },
  };
}

/** In a supernet, the results of all the candidates of a choice are cut together. */
export const channelsOf = cached(findChannels);

/** Those that cut nothing. */
export function wholeMasks(graph: Graph): Masks {
  return channelsOf(graph).groups.map(({ size }) => range(size));
}

export function widthsOf(masks: Masks): number[] {
  return masks.map((kept) => kept.length);
}

/** The gates of `whole` that are left when its `member`, which keeps `outer`, is cut again to `inner`. */
export function masksWithin(whole: Graph, outer: Masks, member: Graph, inner: Masks): Masks {
  // A name may end in the range of its channels, which the first cut has moved.
  const layerOf = ({ name }: Pick<Gate, 'name'>): string => name.replace(/\[\d+:\d+\](\.\d+)?$/, '');
  const left = grouped(
    channelsOf(member).groups.map((group, at) => ({ ...group, kept: inner[at] })),
    layerOf,
  );
  return channelsOf(whole).groups.map((group, at) => {
    const own = outer[at].length > 0 ? left.get(layerOf(group))?.shift() : undefined;
    return own?.size === outer[at].length ? own.kept.map((gate) => outer[at][gate]) : outer[at];
  });
}
