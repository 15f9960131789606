/** A space whose decisions are extents: the network at any counts, and where its weights come from. */
import type { Counts, Extent } from './extents.js';
import type { Network } from './ir.js';

/** The first values of an extent's mask, or else the one of this unit. */
export interface Factor {
  extent: string;
  unit?: number;
}

/** A weight without a source is the first corner of the supernet's weight of that name. */
export type Source =
  /** That corner, with its output or input channels under masks. */
  | { kind: 'outputs' | 'inputs'; factors: Factor[] }
  /** A depthwise filter from the kernel network, by way of `head`. The supernet's weight is its gain. */
  | { kind: 'kernel'; head: string; axes: string[]; factors: Factor[] }
  | { kind: 'down' | 'up'; extent: string };

export interface Member {
  network: Network;
  sources: Map<string, Source>;
}

export interface SizedSpace {
  extents: Extent[];
  /** With the given blocks alone, or else with the first ones, as many as the depth counts. */
  member(counts: Counts, blocks?: number[]): Member;
}
