/** Results as text for people. */
import type { Bound } from '../commands/bind-tensorflow.js';
import type { CompareResult } from '../commands/compare.js';
import type { Diagnosis } from '../commands/doctor.js';
import type { ExportResult } from '../commands/export.js';
import type { Measurement } from '../commands/measure.js';
import type { ProfileDeviceResult } from '../commands/profile-device.js';
import type { ReportResult } from '../commands/report.js';
import type { Sample } from '../commands/sample.js';
import type { TableSummary } from '../commands/table.js';
import { summaryOf } from '../deploy/summary.js';
import type { FleetStatus } from '../fleet/worker.js';
import type { Accuracy } from '../latency/table.js';
import { verdictRows } from '../quality/grade.js';
import { verdictText } from '../report/words.js';
import { describeDevice } from '../runtime/device.js';
import { listSome } from '../support/errors.js';
import { formatMs, formatPercent } from '../support/numbers.js';

export function columns(rows: string[][]): string {
  const widths = rows[0].map((_, column) =>
    rows.reduce((most, row) => Math.max(most, row[column].length), 0),
  );
  return rows
    .map((row) =>
      row
        .map((cell, column) => cell.padEnd(widths[column]))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}

export function size({ params, macs }: { params: number; macs: number }): string {
  return `${params.toLocaleString('en')} parameters, ${(macs / 1e6).toFixed(2)} M MACs`;
}

function accuracyRow(method: string, { meanError, worstError, within5, within10 }: Accuracy): string[] {
  return [`  ${method}`, ...[meanError, worstError, within5, within10].map(formatPercent)];
}

export function showTable(result: TableSummary & Partial<ProfileDeviceResult>): string {
  const {
    table,
    profile,
    device,
    kernels,
    added,
    failed = [],
    validation,
    cpuFallback,
    transferredFrom,
  } = result;
  const checks = validation.map(({ space, networks, table, macs }) => {
    const header = ['', 'mean error', 'worst', 'within 5%', 'within 10%'];
    return `${space}, on ${networks} held-out networks:\n${columns([header, accuracyRow('this table', table), accuracyRow('calibrated MACs', macs)])}`;
  });
  return [
    `${table}: ${kernels} kernels${added === undefined ? '' : ` (${added} new)`} for ${profile} on ${describeDevice(device)}`,
    ...(transferredFrom ? [`Fitted to this device from a table of ${transferredFrom}.`] : []),
    ...checks,
    ...(cpuFallback.length > 0 ? [`These fall back to the CPU:\n${listSome(cpuFallback)}`] : []),
    ...(failed.length > 0 ? [`These could not be measured:\n${listSome(failed.map(({ key }) => key))}`] : []),
  ].join('\n\n');
}

export function remarked(text: string, remarks: (string | false)[]): string {
  const kept = remarks.filter(Boolean);
  return kept.length > 0 ? `${text} (${kept.join(', ')})` : text;
}

export function onCpu(count: number, noun: string): string | false {
  return count > 0 && `${count} ${noun}${count === 1 ? '' : 's'} on the CPU`;
}

/** A row's model, with whatever else tells it from the other rows. */
export function labelOf<Row extends Pick<Measurement, 'model' | 'shape'>>(
  row: Row,
  rows: Row[],
  targetOf: (row: Row) => string,
): string {
  const isOnSeveral = rows.some((other) => targetOf(other) !== targetOf(row));
  return [row.model, row.shape && `at ${row.shape.join(' ')}`, isOnSeveral && `on ${targetOf(row)}`]
    .filter(Boolean)
    .join(' ');
}

export function showMeasurements(measurements: Measurement[]): string {
  const rows = measurements.map(
    (
      {
        provider,
        quietMs,
        slowness,
        medianMs,
        p90Ms,
        p99Ms,
        minMs,
        runs,
        softwareAdapter,
        cpuFallback,
        error,
      },
      index,
    ) => [
      labelOf(measurements[index], measurements, ({ profile }) => profile),
      remarked(provider, [softwareAdapter && 'software adapter', onCpu(cpuFallback.length, 'node')]),
      ...[medianMs, p90Ms, p99Ms, minMs].map((ms) => (error ? 'failed' : formatMs(ms))),
      String(runs),
      ...(error ? ['', ''] : [formatMs(quietMs), `${slowness.toFixed(2)}x`]),
    ],
  );
  return columns([['model', 'provider', 'median', 'p90', 'p99', 'min', 'runs', 'quiet', 'slowed'], ...rows]);
}

export function showSamples(samples: Sample[]): string {
  return columns(samples.map((sample) => [sample.model, size(sample)]));
}

type Finding = Diagnosis['providers' | 'backends'][number];

function linesOf(finding: Finding): string[] {
  if (!finding.available) return [`no   ${finding.reason}`, `     ${finding.advice}`];
  return [`yes  ${'device' in finding ? describeDevice(finding.device) : finding.description}`];
}

export function showDiagnosis({ providers, backends }: Diagnosis): string {
  const width = Math.max(...[...providers, ...backends].map(({ name }) => name.length));
  const section = (title: string, findings: Finding[]): string => {
    const workingFirst = findings.toSorted((a, b) => Number(b.available) - Number(a.available));
    const lines = workingFirst.flatMap((finding) =>
      linesOf(finding).map((line, index) => `  ${(index === 0 ? finding.name : '').padEnd(width)}  ${line}`),
    );
    return [title, ...lines].join('\n');
  };
  return `${section('Profiles (--profile)', providers)}\n\n${section('Training backends (--backend)', backends)}`;
}

export function showBinding({ backend, folder, library, version, onGpu }: Bound): string {
  const isAutomatic = onGpu && backend === 'tfjs-node-gpu';
  return columns([
    ['Bound', `${backend} to TensorFlow ${version}, in ${folder}`],
    ['Library', library],
    [
      'Checked',
      `a training step on the ${onGpu ? 'GPU' : `CPU${backend === 'tfjs-node-gpu' ? ', since it finds no GPU' : ''}`}`,
    ],
    ['Use', isAutomatic ? 'training now takes it by default' : `--backend ${backend}`],
  ]);
}

export function showExport(result: ExportResult): string {
  const { out, nodes, contents, outputDifference, int8 } = result;
  const how = nodes === 'rewritten' ? 'batch norm and constants folded' : 'nothing folded';
  const outputs =
    outputDifference === null
      ? 'none of its outputs could be compared'
      : `outputs within ${outputDifference} of it${int8 ? ' before any quantising' : ''}`;
  return [
    summaryOf(result),
    `Source      ${result.source}: ${how}, ${outputs}`,
    `Files       ${out}: ${['manifest.json', ...Object.keys(contents)].join(', ')}`,
  ].join('\n');
}

export function showComparison({ targets, qualityCheck }: CompareResult): string {
  const hasBudget = targets.some(({ budget }) => budget !== null);
  const rows = targets.map(({ profile, oldMs, newMs, ratio, low, high, budget, met, softwareAdapter }) => [
    remarked(profile, [softwareAdapter === true && 'software adapter']),
    ...[oldMs, newMs].map(formatMs),
    formatPercent(ratio),
    `${formatPercent(low)} to ${formatPercent(high)}`,
    ...(budget === null ? [] : [`${formatPercent(budget)}: ${verdictText(met)}`]),
  ]);
  const titles = ['profile', 'old', 'new', 'new / old', '95% interval', ...(hasBudget ? ['budget'] : [])];
  return [columns([titles, ...rows]), ...(qualityCheck ? [columns(verdictRows(qualityCheck))] : [])].join(
    '\n\n',
  );
}

export function showReport({ report, source, kind, bytes }: ReportResult): string {
  return `${report}: the report of the ${kind} ${source} (${Math.ceil(bytes / 1000)} kB). Open it in a browser.`;
}

function doingOf({ job, waitsFor }: FleetStatus['workers'][number]): string {
  if (!job) return waitsFor ? `waits, since its machine is ${waitsFor}` : 'idle';
  return job.stage ? `${job.label}: ${job.stage}, ${Math.floor(100 * (job.share ?? 0))}%` : job.label;
}

export function showWorkers({ workers, queues }: FleetStatus): string {
  if (queues.length === 0) return 'No workers and no jobs. "trimtab worker --help" shows how to start one.';
  const parts = queues.map(({ device, waiting, running }) => {
    const own = workers.filter((worker) => worker.device === device);
    const title = `${device ? `Device ${device}` : 'Training'}: ${running} running, ${waiting} waiting`;
    if (own.length === 0) return `${title}\n  No worker serves it.`;
    const rows = own.map((each) => [
      `  ${each.name}`,
      `${each.done} done, ${each.failed} failed`,
      doingOf(each),
    ]);
    return [title, ...(device ? [`  ${own[0].hardware}`] : []), columns(rows)].join('\n');
  });
  return parts.join('\n\n');
}
