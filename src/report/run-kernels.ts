/** Where a network's time goes. */
import type { Network } from '../graph/ir.js';
import { predict } from '../latency/predict.js';
import type { Table } from '../latency/table.js';
import { formatMs, formatPercent, sum } from '../support/numbers.js';
import { figure } from './figure.js';
import { html, type Content } from './html.js';
import { colorOfKind, kindOf, KINDS, layersOf } from './layers.js';
import {
  bar,
  BARS,
  caution,
  code,
  fallbackCaution,
  fallbackRemark,
  folded,
  remark,
  table,
  type Section,
} from './parts.js';
import type { Run } from './run.js';
import { counted, digits, unitFor } from './words.js';

const LISTED = 8;

interface Cost {
  name: string;
  key: string;
  value: number;
  remarks?: (string | false | undefined)[];
}

/** `total` may be more than the sum of the costs. */
function breakdown(title: string, note: string, quantity: string, costs: Cost[], total: number): Content {
  const placed = costs.map((cost, index) => ({ ...cost, place: index + 1, kind: kindOf(cost.key) }));
  const dearest = placed.toSorted((a, b) => b.value - a.value).slice(0, LISTED);
  const list = (first: string, rows: typeof placed): Content =>
    table(
      [first, BARS, quantity, 'Share'],
      rows.map(({ place, name, key, kind, value, remarks = [] }) => [
        html`<span class="place">#${place}</span> ${name}<small
            >${code(key)}${remarks.map((each) => each && ` · ${each}`)}</small
          >`,
        bar(value / dearest[0].value, { color: colorOfKind(kind) }),
        digits(value),
        formatPercent(value / (total || 1)),
      ]),
    );
  const series = KINDS.map((kind) => {
    const own = placed.filter((cost) => cost.kind === kind);
    return {
      name: `${kind} ${formatPercent(sum(own.map(({ value }) => value)) / (total || 1))}`,
      mark: 'bars' as const,
      color: colorOfKind(kind),
      points: own.map(({ place, value, name }) => ({ x: place, y: value, label: name })),
    };
  });
  const x = { title: 'Kernel, in the order of execution', min: 0.4, max: costs.length + 0.6, isWhole: true };
  return [
    figure({ title, note, x, y: { title: quantity, min: 0 }, series, text: false }),
    list('The costliest kernels', dearest),
    costs.length > LISTED && folded(`All ${counted(costs.length, 'kernel')}`, list('Kernel', placed)),
  ];
}

function latencyPart(graph: Network, profile: string, times: Table): Content {
  const { kernels, missing, overheadMs, calibration } = predict(times, graph);
  const known = layersOf(graph, times.profile).filter(({ key }) => !missing.includes(key));
  const unit = unitFor(kernels.map(({ latencyMs }) => latencyMs));
  const totalMs = overheadMs + sum(kernels.map(({ latencyMs }) => latencyMs));
  const costs = kernels.map(({ key, latencyMs, source, cpuFallback }, index) => ({
    name: known[index].name,
    key,
    value: unit.of(latencyMs),
    remarks: [source === 'interpolated' && source, fallbackRemark(cpuFallback)],
  }));
  const interpolated = kernels.filter(({ source }) => source === 'interpolated').length;
  const note =
    `By the table${calibration === null ? ', uncalibrated' : ''}: ${counted(kernels.length, 'kernel')}` +
    `${interpolated > 0 ? ` (${interpolated} interpolated)` : ''} and ${formatMs(overheadMs)} for the call, ${formatMs(totalMs)} in all.`;
  return [
    missing.length > 0 &&
      caution(
        html`The table of ${profile} lacks ${counted(missing.length, 'kernel')}, so it predicts no total. Left
        out here:${missing.map((key) => html`<br />${code(key)}`)}`,
      ),
    fallbackCaution(kernels.filter(({ cpuFallback }) => cpuFallback).length, 'kernel'),
    costs.length > 0 &&
      breakdown(`Latency on ${profile}`, note, `Latency (${unit.name})`, costs, unit.of(totalMs)),
  ];
}

function macsPart(graph: Network): Content {
  const costs = layersOf(graph).map(({ name, key, macs }) => ({ name, key, value: macs / 1e3 }));
  const total = sum(costs.map(({ value }) => value));
  return breakdown('Arithmetic', 'MACs are only a rough guide to time.', 'MACs (thousands)', costs, total);
}

export function kernelsSection({ architecture: { graph }, result, tables }: Run): Section {
  const parts = result.targets.flatMap(({ profile }, index) =>
    tables[index] ? [latencyPart(graph, profile, tables[index])] : [],
  );
  const lack = remark(
    html`This run had no latency table, so the time of single kernels is not known.
    ${code('trimtab estimate')} gives it from one.`,
  );
  return {
    id: 'kernels',
    title: 'Latency by kernel',
    body: parts.length > 0 ? parts : [lack, macsPart(graph)],
  };
}
