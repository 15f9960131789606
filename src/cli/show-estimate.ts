/** Predictions as text for people. */
import type { Estimate } from '../commands/estimate.js';
import { parseKey, partsOf } from '../latency/keys.js';
import { verdictText } from '../report/words.js';
import { listSome } from '../support/errors.js';
import { formatMs, formatPercent, grouped, sum } from '../support/numbers.js';
import { columns, labelOf, onCpu, remarked } from './show.js';

const COSTLIEST = 10;

function headline(label: string, estimate: Estimate): string {
  const { latencyMs, lowMs, highMs, slowness, kernels, calibration, softwareAdapter, budgetMs, met } =
    estimate;
  const verdict = budgetMs === undefined ? '' : `; budget ${formatMs(budgetMs)}: ${verdictText(met!)}`;
  if (latencyMs === null) return `${label}: unknown${verdict}`;
  const interpolated = kernels.filter(({ source }) => source === 'interpolated').length;
  const time = remarked(formatMs(latencyMs), [
    `${formatMs(lowMs!)} to ${formatMs(highMs!)}`,
    slowness !== undefined && `${formatPercent(slowness)} of its undisturbed time`,
    interpolated > 0 && `${interpolated} of ${kernels.length} kernels interpolated`,
    calibration === null && 'uncalibrated',
    softwareAdapter && 'software adapter',
    onCpu(kernels.filter(({ cpuFallback }) => cpuFallback).length, 'kernel'),
  ]);
  return `${label}: ${time}${verdict}`;
}

function breakdown({ latencyMs, overheadMs, kernels, missing }: Estimate, isFull: boolean): string {
  if (latencyMs === null) {
    const knownMs = overheadMs + sum(kernels.map((kernel) => kernel.latencyMs));
    return `The kernels that the table knows take ${formatMs(knownMs)}. It lacks:\n${listSome(missing, isFull ? Infinity : COSTLIEST)}`;
  }
  const row = (ms: number, ...texts: string[]): string[] => [
    `  ${formatMs(ms)}`,
    formatPercent(ms / latencyMs),
    ...texts,
  ];
  if (isFull) {
    const rows = kernels.map(({ latencyMs, name = '', source, key }) => row(latencyMs, name, source, key));
    return columns([...rows, row(overheadMs, 'overhead of a call', '', '')]);
  }
  // A transformer repeats its layers, which would fill the list with one.
  const costliest = [...grouped(kernels, ({ key }) => key).values()]
    .map((alike) => ({
      ...alike[0],
      count: alike.length,
      latencyMs: sum(alike.map((each) => each.latencyMs)),
    }))
    .sort((a, b) => b.latencyMs - a.latencyMs)
    .slice(0, COSTLIEST);
  const rows = costliest.map(({ latencyMs, name = '', key, count }) => {
    const ops = partsOf(key).flatMap((part) => parseKey(part).ops.map((op) => op.split('(')[0]));
    return row(latencyMs, count > 1 ? `${name} and ${count - 1} like it` : name, ops.join('+'));
  });
  const others = kernels.length - sum(costliest.map(({ count }) => count));
  const restMs = latencyMs - sum(costliest.map((kernel) => kernel.latencyMs));
  const rest =
    others > 0 ? [`${others} more, and the call`, '--kernels lists them all'] : ['overhead of a call', ''];
  return columns([...rows, row(restMs, ...rest)]);
}

/** One model gets its costliest layers; several get a line each, and what they lack. `kernels` asks for everything. */
export function showEstimates(estimates: Estimate[], { kernels }: { kernels?: unknown } = {}): string {
  const blocks = estimates.map((estimate) => {
    const first = headline(
      labelOf(estimate, estimates, ({ table }) => table),
      estimate,
    );
    const isDetailed = kernels || estimates.length === 1 || estimate.latencyMs === null;
    return isDetailed ? `${first}\n${breakdown(estimate, kernels === true)}` : first;
  });
  return blocks.join('\n');
}
