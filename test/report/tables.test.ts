/** The pages of latency tables, in Chromium, and their CSV. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse as parseCsv } from 'csv-parse/sync';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { writeBlockTable } from '../../src/latency/block-tables.js';
import { readTable } from '../../src/latency/table.js';
import { describeTable } from '../../src/commands/table.js';
import { html } from '../../src/report/html.js';
import { packagePath } from '../../src/support/files.js';
import { mean } from '../../src/support/numbers.js';
import { fixture, saved, scratch } from '../helpers/files.js';
import { editJson, HOSTILE, near, numberOf, openReport, readJsonFile, ys } from '../helpers/pages.js';
import { need } from '../helpers/tools.js';

const shipped = (name) => packagePath(`latency-tables/${name}.json`);

function editedTable(edit) {
  const file = saved('table.json', readFileSync(fixture('v1/search/table.json')));
  editJson(file, edit);
  return file;
}

test('control characters in a name are shown in a page, as in the terminal', () => {
  expect(html`<p>${'a\u001b[31m\u202e<b'}</p>`.source).toBe('<p>a\\u001b[31m\\u202e&#60;b</p>');
});

function blockTable(name: string, keys: string[]) {
  const file = scratch('blocks.yaml');
  const { profile, device } = readTable(fixture('v1/search/table.json'));
  writeBlockTable(file, {
    dialect: 'ProxylessNAS',
    spreads: ['var'],
    profile: { ...profile, name },
    device: { ...device, cpu: name },
    referenceMs: 1,
    cpuFallback: { [keys[0]]: [name] },
    times: new Map(keys.map((key, index) => [key, { count: 5, mean: index + 1, variance: 0.04 }])),
  });
  return file;
}

const BLOCKS = [3, 6].map(
  (expand) => `expanded_conv-input:14x14x8-output:14x14x8-expand:${expand}-kernel:3-stride:1-idskip:1`,
);

test.for(['cpu-common', 'wasm-mbconv'])(
  'the page of %s agrees with what profiling stored',
  async (name, { skip }) => {
    const { kernels, calibrations } = readJsonFile(shipped(name));
    const { charts, rows, verdict } = await openReport(shipped(name), skip);
    expect(verdict).toBe('Validated');
    const predictions = charts.filter(({ title }) => title === 'Prediction');
    expect(predictions).toHaveLength(calibrations.length);
    calibrations.forEach(({ validation, validatedOn }, index) => {
      for (const [method, label] of [
        ['table', 'This table'],
        ['macs', 'Calibrated MACs'],
      ]) {
        const points = predictions[index].series[label];
        expect(points.map(({ x }) => x)).toEqual(validatedOn.map(({ measuredMs }) => measuredMs));
        expect(mean(points.map(({ x, y }) => Math.abs(y / x - 1)))).toBeCloseTo(
          validation[method].meanError,
          3,
        );
      }
    });

    const sorted = Object.keys(kernels).sort((a, b) => kernels[b].latencyMs - kernels[a].latencyMs);
    expect((await rows('#slowest')).map(([key]) => key)).toEqual(sorted.slice(0, 12));
    expect(await rows('#slowest details')).toHaveLength(sorted.length);

    const stairs = charts.filter(({ axes }) => axes[0] === 'Channels, C');
    expect(stairs).toHaveLength(4);
    for (const { note, axes, series } of stairs) {
      const stored = series.Measured.map(({ x }) => kernels[note.trim().replaceAll('=C', `=${x}`)].latencyMs);
      expect(ys(series.Measured)).toEqual(
        near(stored.map((ms) => (axes[1] === 'Latency (µs)' ? 1000 * ms : ms))),
      );
      expect(Object.values(series).flat().length).toBeGreaterThan(3 * stored.length);
    }
  },
);

test('a table that failed its validation says so first', async ({ skip }) => {
  const { verdict, text } = await openReport(
    editedTable(({ calibrations }) => (calibrations[0].validation.table.within10 = 0.5)),
    skip,
  );
  expect(verdict).toBe('Not to be trusted');
  expect(text).toContain('only 50.0% of the predictions');
});

test('predictions that a table does not hold are not passed off as its own', async ({ skip }) => {
  const file = editedTable(({ calibrations, device }) => {
    calibrations[0].perKernelMs = 0.01;
    device.softwareAdapter = true;
  });
  const { chart, verdict } = await openReport(file, skip);
  expect(verdict).toBe('Validated, on a software adapter');
  expect(Object.keys(chart('Prediction').series)).toEqual(['Exact', 'Calibrated MACs', 'Sum of kernels']);
});

test('an empty table gets a page', async ({ skip }) => {
  const { verdict, charts } = await openReport(
    editedTable((table) => Object.assign(table, { kernels: {}, calibrations: [] })),
    skip,
  );
  expect([verdict, charts]).toEqual(['Not validated', []]);
});

test('a block table shows its blocks over their middle channels', async ({ skip }) => {
  const { chart, text, rows } = await openReport(blockTable(HOSTILE, BLOCKS), skip);
  expect(chart('Inverted bottleneck').series).toEqual({
    'Kernel 3': [
      { x: 24, y: 1 },
      { x: 48, y: 2 },
    ],
  });
  expect((await rows('#slowest'))[0]).toEqual([BLOCKS[1], '2.00', '0.20']);
  expect(text).toContain(`on the CPU: ${HOSTILE}`);
});

test('a published table of Once-for-All gets a page', async ({ skip }) => {
  const file = join(need('../shared/ofa', skip), '224_lookup_table.yaml');
  const blocks = parse(readFileSync(file, 'utf8'));
  const { rows, verdict } = await openReport(file, skip);
  expect(verdict).toBe(`${Object.keys(blocks).length} blocks of Once-for-All`);
  for (const [key, ms] of await rows('#slowest details'))
    expect(numberOf(ms) / blocks[key].mean).toBeCloseTo(1, 1);
});

test("a table's names stay text", async ({ skip }) => {
  const file = editedTable(({ profile, device, kernels, calibrations }) => {
    [profile.name, device.cpu, calibrations[0].name] = ['profile', 'cpu', 'space'].map(
      (what) => what + HOSTILE,
    );
    kernels[`key${HOSTILE}`] = { latencyMs: 99, cpuFallback: [`op${HOSTILE}`] };
  });
  const { page, text } = await openReport(file, skip);
  for (const what of ['profile', 'cpu', 'space', 'key', 'op']) expect(text).toContain(what + HOSTILE);
  expect(await page.evaluate(() => window.ran)).toBeUndefined();
});

test.each([
  '=1+1',
  '+1+1',
  '-1+1',
  '@SUM(1)',
  '\t=1+1',
  '\r=1+1',
  ' =1+1',
  'a;=1+1',
  'a;"=1+1',
  'a\t@b',
  'a\n=1+1',
  '",=1+1',
])('no spreadsheet finds a formula in a CSV with the name %j', async (name) => {
  const kernels = editedTable((table) => {
    [table.profile.name, table.device.cpu] = [name, name];
    table.kernels = { [name]: { latencyMs: 1, cpuFallback: [name] } };
  });
  for (const file of [kernels, blockTable(name, BLOCKS)]) {
    const csv = scratch('table.csv');
    await describeTable({ file, csv });
    const text = readFileSync(csv, 'utf8');
    const [{ profile }] = parseCsv(text, { columns: true });
    expect(profile.replaceAll("'", '')).toBe(name);
    // As a spreadsheet reads it that splits at commas, and as one that splits at semicolons or tabs.
    const cells = [
      ...parseCsv(text).flat(),
      ...text.split(/[;\t\r\n]/).map((cell) => cell.replaceAll('"', '')),
    ];
    expect(cells.filter((cell) => /^ *[-=+@]/.test(cell))).toEqual([]);
  }
});
