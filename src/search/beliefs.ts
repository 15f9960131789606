/** What a search believes, how sure it is, and whether that looks healthy. */
import { sigmoid } from '../estimators/relaxed-gates.js';
import { softmax } from '../estimators/softmax.js';
import type { Graph } from '../graph/ir.js';
import { argMax, mean, sum } from '../support/numbers.js';
import type { Gating } from './gating.js';
import { skipsOf } from './skips.js';

export interface Beliefs {
  /** By decision and option. */
  choices: number[][];
  gates?: Float32Array;
}

/** The mean over the decisions of each kind: 1 where all options are equally likely, and 0 where one is certain. */
export interface Entropy {
  choices?: number;
  gates?: number;
}

/** Decisions of which no probability has changed by this much have not moved. */
const LEAST_MOVE = 0.01;
/** Of the choices that have a skip. */
const COLLAPSED_SHARE = 0.8;

function rounded(share: number): number {
  return Number(share.toFixed(4));
}

function surprise(chance: number): number {
  return chance > 0 ? -chance * Math.log(chance) : 0;
}

export function entropyOf({ choices, gates }: Beliefs): Entropy {
  const open = choices.filter(({ length }) => length > 1);
  const ofGate = (logit: number): number => surprise(sigmoid(logit)) + surprise(sigmoid(-logit));
  return {
    ...(open.length > 0 && {
      choices: rounded(mean(open.map((row) => sum(softmax(row).map(surprise)) / Math.log(row.length)))),
    }),
    ...(gates?.length && {
      gates: rounded(gates.reduce((total, logit) => total + ofGate(logit), 0) / (gates.length * Math.LN2)),
    }),
  };
}

export function formatEntropy({ choices, gates }: Entropy): string {
  return [choices, gates].flatMap((value) => value?.toFixed(2) ?? []).join(' and ');
}

/** By choice, the probability of each option. */
export function namedProbabilities(
  { decisions }: Graph,
  logits: number[][],
): Record<string, Record<string, number>> {
  return Object.fromEntries(
    decisions.map(({ name, options }, decision) => {
      const shares = softmax(logits[decision]);
      return [name, Object.fromEntries(options.map((option, index) => [option, rounded(shares[index])]))];
    }),
  );
}

/** By group of gates, the share that stays. */
export function openShares({ spans }: Gating, open: Float32Array): Record<string, number> {
  return Object.fromEntries(
    spans.map(({ name, offset, size }) => [
      name,
      rounded(open.subarray(offset, offset + size).reduce((total, value) => total + value, 0) / size),
    ]),
  );
}

/** Warnings about a search that went from `start` to `end`. */
export function concernsOf(graph: Graph, start: Beliefs, end: Beliefs): string[] {
  const [before, after] = [start, end].map(({ choices }) => choices.flatMap(softmax));
  const stuck = (kind: string): string =>
    `The ${kind} never moved: no probability changed by ${LEAST_MOVE}. Raise --search-epochs or their learning rate, or lower --warmup.`;
  const concerns: string[] = [];
  if (
    before.length > start.choices.length &&
    after.every((chance, i) => Math.abs(chance - before[i]) < LEAST_MOVE)
  )
    concerns.push(stuck('choices'));
  if (end.gates?.every((logit, gate) => Math.abs(sigmoid(logit) - sigmoid(start.gates![gate])) < LEAST_MOVE))
    concerns.push(stuck('gates'));
  const leads = (logits: number[], skip: number): boolean =>
    argMax(logits.map((logit, option) => (option === skip ? logit - 1e-9 : logit))) === skip;
  // Where a skip led from the start, that was the budget's doing.
  const verdicts = skipsOf(graph).flatMap((skip, decision) =>
    skip === undefined ? [] : leads(end.choices[decision], skip) && !leads(start.choices[decision], skip),
  );
  const skipped = verdicts.filter(Boolean).length;
  if (skipped > 1 && skipped >= COLLAPSED_SHARE * verdicts.length)
    concerns.push(
      `The search collapsed to skips, in ${skipped} of the ${verdicts.length} choices that have one. Skips cost least and need no training: raise --warmup, --search-epochs or --budget.`,
    );
  return concerns;
}
