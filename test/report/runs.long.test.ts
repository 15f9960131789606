/** The pages of real runs, in Chromium. */
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { writeArchitecture } from '../../src/graph/architecture.js';
import { estimate, prune, search, train } from '../../src/index.js';
import { sum } from '../../src/support/numbers.js';
import { residualNetwork } from '../helpers/costs.js';
import { fixture, hastyProfile, scratch, stripesFolder } from '../helpers/files.js';
import { editJson, HOSTILE, near, numberOf, openReport, ys } from '../helpers/pages.js';
import { stripesTableFile } from '../helpers/simulated-device.js';

const QUICK = { data: stripesFolder(), epochs: 1, batchSize: 16, threads: 1, profile: hastyProfile() };
let searched, trained, pruned, sparse;

beforeAll(async () => {
  const architecture = scratch('architecture.json');
  writeArchitecture(architecture, { choices: {}, graph: residualNetwork() });
  const table = await stripesTableFile();
  searched = await search({ ...QUICK, profile: undefined, table, searchEpochs: 2, out: scratch('run') });
  trained = await train({ ...QUICK, architecture, epochs: 3, out: scratch('run') });
  const pruning = { ...QUICK, model: trained.files.model, searchEpochs: 2 };
  pruned = await prune({ ...pruning, budget: '60%macs', out: scratch('run') });
  sparse = await prune({ ...pruning, sparsity: 0.7, out: scratch('run') });
});

function copyOf(run, editResult = undefined) {
  const folder = scratch('copy');
  cpSync(run.out, folder, { recursive: true });
  if (editResult) editJson(join(folder, 'result.json'), editResult);
  return folder;
}

const curveOf = ({ history }, phase, field) =>
  history.filter((epoch) => epoch.phase === phase).flatMap(({ curve }) => curve.map((point) => point[field]));

test('a search shows its verdict first, then what it kept, its kernels and its course', async ({ skip }) => {
  const { page, text, chart, charts, rows, verdict } = await openReport(searched.out, skip);
  expect(await page.$$eval('section', (all) => all.map(({ id }) => id))).toEqual([
    'verdict',
    'architecture',
    'kernels',
    'training',
    'budget',
    'decisions',
    'setup',
  ]);
  expect(verdict).toBe('Budget met, by prediction');
  expect(text).toContain('the table is of another device');
  expect(text).not.toContain(dirname(QUICK.data));
  expect(await page.locator('.options b').allTextContents()).toEqual(Object.values(searched.choices));
  // Three layers halve the map in one of two ways, and seven blocks have ten options each.
  expect(await page.locator('.options s').count()).toBe(3 * 1 + 7 * 9);
  const layers = await rows('#architecture details');
  expect([3, 4].map((column) => sum(layers.map((row) => numberOf(row[column]))))).toEqual([
    searched.params,
    searched.macs,
  ]);

  const [{ kernels }] = await estimate({ models: searched.files.model, table: searched.files.table });
  const bars = Object.values(chart('Latency on cpu').series)
    .flat()
    .sort((a, b) => a.x - b.x);
  expect(chart('Latency on cpu').axes[1]).toBe('Latency (µs)');
  expect(ys(bars)).toEqual(near(kernels.map(({ latencyMs }) => 1000 * latencyMs)));
  expect([bars[0].label, bars.at(-1).label]).toEqual([`stem/${searched.choices.stem}`, 'classifier']);

  expect(ys(chart('Search').series.Loss)).toEqual(curveOf(searched, 'search', 'loss'));
  expect(ys(chart('Final training').series.Loss)).toEqual(curveOf(searched, 'train', 'loss'));
  expect((await rows('#training')).map(([, loss]) => numberOf(loss))).toEqual(
    curveOf(searched, 'search', 'loss'),
  );
  const [budget, expected] = Object.values(chart('Expected latency on cpu').series);
  expect(ys(budget)).toEqual(near([0, 1].map(() => searched.targets[0].budgetMs)));
  expect(ys(expected)).toEqual(curveOf(searched, 'search', 'expectedMs'));
  for (const [block, taken] of Object.entries(searched.choices)) {
    const shares = searched.history.slice(0, 2).map(({ probabilities }) => 100 * probabilities[block][taken]);
    expect(ys(chart(`${block}: ${taken}`).series[taken]).slice(1)).toEqual(near(shares));
  }
  expect(charts.flatMap(({ axes }) => axes).every(Boolean)).toBe(true);
});

test('a pruning shows the channels that it kept and cut, and its gates', async ({ skip }) => {
  const { chart, rows, verdict, text } = await openReport(pruned.out, skip);
  expect(verdict).toBe('Budget met');
  expect(text).toContain('no latency table');
  const widths = Object.entries(pruned.widths);
  expect((await rows('#architecture')).map((row) => row.slice(0, 3))).toEqual(
    widths.map(([name, { kept, of }]) => [name, `${kept}`, `${of - kept}`]),
  );
  expect(1000 * sum(ys(Object.values(chart('Arithmetic').series).flat()))).toBeCloseTo(pruned.macs);
  expect(ys(chart('Expected cost').series.Expected)).toEqual(
    near(curveOf(pruned, 'search', 'load').map((load) => 100 * load)),
  );
  for (const name of Object.keys(pruned.history[0].openShares)) {
    const shares = pruned.history.slice(0, 2).map(({ openShares }) => 100 * openShares[name]);
    expect(ys(chart('The gates, epoch by epoch').series[name])).toEqual(near(shares));
  }
});

test('sparse weights are counted by layer', async ({ skip }) => {
  const { rows, verdict } = await openReport(sparse.out, skip);
  expect(verdict).toBe('70.0% of the weights are zero');
  const layers = await rows('#architecture');
  const [kept, cut] = [1, 2].map((column) => sum(layers.map((row) => numberOf(row[column]))));
  expect(cut / (kept + cut)).toBeCloseTo(0.7, 3);
});

test('a training has no search to show', async ({ skip }) => {
  const { charts, verdict } = await openReport(trained.out, skip);
  expect(verdict).toBe('Trained without a budget');
  expect(charts.map(({ title }) => title)).toEqual(['Arithmetic', 'Final training']);
});

test('one missed budget of two makes the verdict, and a doubtful table is named', async ({ skip }) => {
  const folder = copyOf(searched, ({ targets }) =>
    targets.push({ profile: 'phone', budgetMs: 2, predictedMs: 1.9, measuredMs: 2.5, met: false }),
  );
  cpSync(join(folder, 'table.json'), join(folder, 'table-2.json'));
  editJson(join(folder, 'table-2.json'), ({ device, calibrations }) => {
    device.softwareAdapter = true;
    calibrations[0].validation.table.within10 = 0.5;
  });
  const { text, verdict, chart } = await openReport(folder, skip);
  expect(verdict).toBe('1 of 2 budgets missed');
  expect(text).toContain('takes 2.5 ms on phone, 25.0% over the budget of 2 ms');
  expect(text).toContain('phone ran on a software adapter');
  expect(text.match(/failed its validation/g)).toHaveLength(1);
  expect(chart('Latency on phone')).toBeDefined();
});

test('a budget that moved after the search is not the line that the search is held to', async ({ skip }) => {
  const { chart } = await openReport(
    copyOf(searched, ({ targets }) => (targets[0].budgetMs *= 2)),
    skip,
  );
  const { series, note } = chart('Expected latency on cpu');
  expect(Object.values(series)[0][0].y / searched.targets[0].budgetMs).toBeCloseTo(1, 2);
  expect(note).toContain('in the final timing');
});

test('kernels that the table lacks are named, and not drawn as free', async ({ skip }) => {
  const folder = copyOf(searched, ({ targets }) =>
    Object.assign(targets[0], { predictedMs: null, met: false }),
  );
  editJson(join(folder, 'table.json'), (table) => {
    table.kernels = Object.fromEntries(
      Object.entries(table.kernels).filter(([key]) => !key.startsWith('Gemm')),
    );
  });
  const { text, chart } = await openReport(folder, skip);
  expect(text).toMatch(/lacks 1 kernel.*\nGemm in=256 out=3/);
  expect(
    Object.values(chart('Latency on cpu').series)
      .flat()
      .map(({ label }) => label),
  ).not.toContain('classifier');
});

test('without labels, the error of the outputs stands for the accuracy', async ({ skip }) => {
  const folder = copyOf(pruned, ({ metrics, original }) => {
    for (const each of [metrics, original])
      Object.assign(each, { testAccuracy: null, validationAccuracy: null });
    metrics.outputErrors[0].relativeError = 0.123;
  });
  const { text } = await openReport(folder, skip);
  expect(text).toMatch(/Output error\s+12.3%/);
  expect(text).not.toContain('Test accuracy');
});

test('int8 shows the accuracy lost, and warns when it is slower', async ({ skip }) => {
  const folder = copyOf(trained, (result) => {
    result.metrics.testAccuracy = 0.9;
    const times = { profile: 'cpu-int8', floatMs: 1, int8Ms: 1.5 };
    result.int8 = {
      floatTestAccuracy: 0.904,
      accuracyLost: 0.004,
      outputError: 0.02,
      ...times,
      calibrationImages: 100,
      quantised: 5,
      leftFloat: [HOSTILE],
    };
  });
  const { text } = await openReport(folder, skip);
  expect(text).toMatch(/90.4%\s+90.0%\s+0.4 points lost/);
  expect(text).toContain('On cpu-int8, int8 is slower than float32.');
});

test.for(['search', 'train'])('a %s of the first release gets a page', async (name, { skip }) => {
  const { history } = JSON.parse(readFileSync(fixture(`v1/${name}/result.json`), 'utf8'));
  const { chart } = await openReport(fixture(`v1/${name}`), skip);
  expect(ys(chart(name === 'search' ? 'Search' : 'Final training').series.Loss)).toEqual(
    near(history.map(({ loss }) => loss)),
  );
});

test("names from users' files stay text", async ({ skip }) => {
  const hostile = (text: string, names: string[]) =>
    names.reduce(
      (all, name) => all.replaceAll(`"${name}`, JSON.stringify(name + HOSTILE).slice(0, -1)),
      text,
    );
  const [group] = Object.keys(pruned.widths);
  const taken = searched.choices.block1;
  for (const [run, names] of [
    [searched, ['block1', 'stem', taken, 'mbconv', 'builtin', 'Simulated']],
    [pruned, [group, 'hasty']],
  ]) {
    const folder = copyOf(run, (result) => {
      result.data.classNames = [`class${HOSTILE}`];
      if (run === searched) result.targets[0].profile = HOSTILE;
    });
    for (const file of ['result', 'architecture', 'config', ...(run.files.table ? ['table'] : [])]) {
      const path = join(folder, `${file}.json`);
      writeFileSync(path, hostile(readFileSync(path, 'utf8'), names));
    }
    const { page, text, charts } = await openReport(folder, skip);
    for (const name of [...names, 'class']) expect(text).toContain(name + HOSTILE);
    expect(charts.flatMap(({ series }) => Object.keys(series)).join()).toContain(HOSTILE);
    expect(await page.evaluate(() => window.ran)).toBeUndefined();
  }
});

test('charts follow the dark scheme, and are light on paper', async ({ skip }) => {
  const { page } = await openReport(trained.out, skip);
  await page.evaluate(
    () =>
      (window.ink = () =>
        window.Chart.getChart(document.querySelector('#training canvas')).data.datasets[0].borderColor),
  );
  const light = await page.evaluate('ink()');
  await page.emulateMedia({ colorScheme: 'dark' });
  await expect.poll(() => page.evaluate('ink()'), { timeout: 30_000 }).not.toBe(light);
  await page.evaluate(() => addEventListener('beforeprint', () => (window.printed = window.ink())));
  await page.pdf();
  expect(await page.evaluate('printed')).toBe(light);
  expect(await page.evaluate('ink()')).not.toBe(light);
});

test('the policy refuses what the page did not bring', async ({ skip }) => {
  const { page } = await openReport(trained.out, skip);
  await expect(page.addScriptTag({ content: 'window.ran = 1' })).rejects.toThrow(/Content Security Policy/);
  expect(
    await page.evaluate(() =>
      fetch('data:,').then(
        () => 'fetched',
        () => 'refused',
      ),
    ),
  ).toBe('refused');
});
