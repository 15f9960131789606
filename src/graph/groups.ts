/** Sorts traced channels into groups that can be cut, and those that stay whole. */
import { grouped } from '../support/numbers.js';
import type { Lane, Layer, Pin, Trace } from './trace.js';

/** A channel group. Its gates are interchangeable: shapes depend only on how many of them are open. */
export interface Gate {
  kind: 'gate';
  name: string;
  size: number;
  /** The index of its first gate among all gates. */
  offset: number;
  /** How many channels of its first layer a gate stands for: more than 1 for a head, or around a grouped convolution. */
  channelsPerGate: number;
  /** The layers that make its channels, and those that mix them into others. */
  writers: string[];
  readers: string[];
}

export interface Whole {
  name: string;
  size: number;
  reason: string;
  /** False for the graph's own inputs and outputs. */
  isBlocked: boolean;
}

export interface Grouping {
  groups: Gate[];
  whole: Whole[];
  /** By gate. */
  groupOf: number[];
  /** The gate of each position, or -1. */
  gatesOf: (lane: Lane) => Int32Array;
}

export function tally(items: Iterable<number>): Map<number, number> {
  const counts = new Map<number, number>();
  for (const item of items) counts.set(item, (counts.get(item) ?? 0) + 1);
  return counts;
}

/** By root channel: a label that two share exactly when they appear equally often along every axis. */
function patternsOf(trace: Trace): Map<number, number> {
  const patterns = new Map<number, number>();
  let labels = 0;
  for (const lane of trace.allLanes) {
    const refined = new Map<number, number>();
    for (const [root, count] of tally(lane.map((channel) => trace.root(channel)))) {
      const key = (patterns.get(root) ?? 0) * (lane.length + 1) + count;
      if (!refined.has(key)) refined.set(key, ++labels);
      patterns.set(root, refined.get(key)!);
    }
  }
  return patterns;
}

/** By root channel. Being an input or an output is the better reason, since no other op would change it. */
function pinsOf(trace: Trace): Map<number, Pin> {
  const pins = new Map<number, Pin>();
  for (const pin of trace.pins.toSorted((a, b) => Number(a.isBlocked) - Number(b.isBlocked))) {
    for (const root of pin.lane.map((channel) => trace.root(channel))) {
      if (!pins.has(root)) pins.set(root, pin);
    }
  }
  return pins;
}

/** The channels of one layer that belong together. */
interface Part {
  name: string;
  /** One for each channel, so tied ones repeat. */
  roots: number[];
  pin?: Pin;
}

/** Each channel is listed once, under the first layer that makes it or one tied to it. */
function partsOf(trace: Trace): Part[] {
  const [patterns, pins] = [patternsOf(trace), pinsOf(trace)];
  const seen = new Set<number>();
  const taken = new Set<string>();
  return trace.writers.flatMap(({ name: layer, lane }) => {
    const roots = Array.from(lane, (channel) => trace.root(channel));
    const unseen = [...roots.keys()].filter((position) => !seen.has(roots[position]));
    roots.forEach((root) => seen.add(root));
    const parts = grouped(unseen, (at) => pins.get(roots[at])?.reason ?? String(patterns.get(roots[at])));
    return [...parts.values()].map((positions) => {
      const label =
        positions.length < lane.length ? `${layer}[${positions[0]}:${positions.at(-1)! + 1}]` : layer;
      let name = label;
      for (let copy = 2; taken.has(name); copy++) name = `${label}.${copy}`;
      taken.add(name);
      return { name, roots: positions.map((at) => roots[at]), pin: pins.get(roots[positions[0]]) };
    });
  });
}

export function groupChannels(trace: Trace): Grouping {
  const groups: Gate[] = [];
  const whole: Whole[] = [];
  const groupOf: number[] = [];
  const gates = new Map<number, number>();
  for (const { name, roots, pin } of partsOf(trace)) {
    if (pin) {
      whole.push({ name, size: roots.length, reason: pin.reason, isBlocked: pin.isBlocked });
      continue;
    }
    const offset = groupOf.length;
    for (const root of new Set(roots)) gates.set(root, groupOf.push(groups.length) - 1);
    const size = groupOf.length - offset;
    groups.push({
      kind: 'gate',
      name,
      size,
      offset,
      channelsPerGate: roots.length / size,
      writers: [],
      readers: [],
    });
  }

  const gatesOf = (lane: Lane): Int32Array => lane.map((channel) => gates.get(trace.root(channel)) ?? -1);
  const touchedBy = ({ lane }: Layer): Set<Gate> =>
    new Set([...gatesOf(lane)].filter((gate) => gate >= 0).map((gate) => groups[groupOf[gate]]));
  for (const layer of trace.writers) touchedBy(layer).forEach(({ writers }) => writers.push(layer.name));
  for (const layer of trace.readers) touchedBy(layer).forEach(({ readers }) => readers.push(layer.name));
  return { groups, whole, groupOf, gatesOf };
}
