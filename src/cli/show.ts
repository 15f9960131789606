/** Results as text for people. */
import type { Accuracy } from '../latency/table.js';
import type { Estimate } from '../commands/estimate.js';
import type { Measurement } from '../commands/measure.js';
import type { ProfileDeviceResult } from '../commands/profile-device.js';
import type { Sample } from '../commands/sample.js';
import type { TableSummary } from '../commands/table.js';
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
  const { table, profile, device, kernels, added, failed = [], validation, cpuFallback } = result;
  const checks = validation.map(({ space, networks, table, macs }) => {
    const header = ['', 'mean error', 'worst', 'within 5%', 'within 10%'];
    return `${space}, on ${networks} held-out networks:\n${columns([header, accuracyRow('this table', table), accuracyRow('calibrated MACs', macs)])}`;
  });
  return [
    `${table}: ${kernels} kernels${added === undefined ? '' : ` (${added} new)`} for ${profile} on ${describeDevice(device)}`,
    ...checks,
    ...(cpuFallback.length > 0 ? [`These fall back to the CPU:\n${listSome(cpuFallback)}`] : []),
    ...(failed.length > 0 ? [`These could not be measured:\n${listSome(failed.map(({ key }) => key))}`] : []),
  ].join('\n\n');
}

function remarked(text: string, remarks: (string | false)[]): string {
  const kept = remarks.filter(Boolean);
  return kept.length > 0 ? `${text} (${kept.join(', ')})` : text;
}

function onCpu(count: number, noun: string): string | false {
  return count > 0 && `${count} ${noun}${count === 1 ? '' : 's'} on the CPU`;
}

export function showMeasurements(measurements: Measurement[]): string {
  const rows = measurements.map(
    ({ model, provider, medianMs, p90Ms, p99Ms, minMs, runs, softwareAdapter, cpuFallback, error }) => [
      model,
      remarked(provider, [softwareAdapter && 'software adapter', onCpu(cpuFallback.length, 'node')]),
      ...[medianMs, p90Ms, p99Ms, minMs].map((ms) => (error ? 'failed' : formatMs(ms))),
      String(runs),
    ],
  );
  return columns([['model', 'provider', 'median', 'p90', 'p99', 'min', 'runs'], ...rows]);
}

/** One model is shown kernel by kernel; several get a line each, and what they lack. */
export function showEstimates(estimates: Estimate[]): string {
  const blocks = estimates.map(
    ({ model, latencyMs, overheadMs, kernels, missing, calibration, softwareAdapter }) => {
      if (latencyMs === null)
        return [`${model}: unknown, since the table lacks`, ...missing.map((key) => `  ${key}`)].join('\n');
      const interpolated = kernels.filter(({ source }) => source === 'interpolated').length;
      const headline = remarked(`${model}: ${formatMs(latencyMs)}`, [
        interpolated > 0 && `${interpolated} of ${kernels.length} kernels interpolated`,
        calibration === null && 'uncalibrated',
        softwareAdapter && 'software adapter',
        onCpu(kernels.filter(({ cpuFallback }) => cpuFallback).length, 'kernel'),
      ]);
      if (estimates.length > 1) return headline;
      const parts = [...kernels, { key: 'overhead of a call', latencyMs: overheadMs, source: '' }];
      return `${headline}\n${columns(parts.map((part) => [`  ${formatMs(part.latencyMs)}`, formatPercent(part.latencyMs / latencyMs), part.source, part.key]))}`;
    },
  );
  return blocks.join('\n');
}

export function showSamples(samples: Sample[]): string {
  return columns(samples.map((sample) => [sample.model, size(sample)]));
}
