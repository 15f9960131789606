/** Runs that were stopped within an epoch in version 5 of the checkpoint, and what they show once they are finished. */
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { showRun } from '../../src/cli/show-run.js';
import { search } from '../../src/index.js';
import { readCheckpoint } from '../../src/run/checkpoint.js';
import { formatPercent } from '../../src/support/numbers.js';
import { fixture, hastyProfile, scratch, stripesFolder } from '../helpers/files.js';

const data = stripesFolder({ train: 72, test: 8 });

async function finished(name, options) {
  const out = scratch('run');
  cpSync(fixture(`v5/${name}`), out, { recursive: true });
  const stored = readCheckpoint(join(out, 'checkpoint.safetensors'));
  const { history, position } = stored.state;
  const result = await search({ out, resume: true, profile: hastyProfile(), ...options });
  expect(position.steps).toBe(2);
  expect(result.history.slice(0, history.length)).toEqual(history);
  expect(result.history[history.length].curve.slice(0, 2)).toEqual(position.curve);
  expect(result.limits.every(({ met }) => met)).toBe(true);
  return { stored, result, shown: [showRun(result), readFileSync(result.files.report, 'utf8')] };
}

test('inpainting keeps its spatial scalings, and shows its scores beside those of the masked input', async () => {
  const { stored, result, shown } = await finished('inpainting', { data });
  const scalings = [...stored.learned.optimizer.values()].flatMap(({ scaling }) =>
    scaling ? [scaling] : [],
  );
  expect(scalings.length).toBeGreaterThan(0);
  const { test, baseline } = result.metrics;
  for (const text of shown) {
    expect(text).toContain('inpainting, with the half mask');
    expect(text).toContain(`${test.psnr.toFixed(2)} dB`);
    expect(text).toContain(`masked input: ${baseline.psnr.toFixed(2)} dB`);
  }
});

test('dnarch goes on with its sizes, and shows them beside the base', async () => {
  const { result, shown } = await finished('dnarch', { data });
  const { blocks, costs } = result.dnarch;
  for (const text of shown) {
    expect(text).toContain(`${blocks[0].widths.join(', ')} (32, 32, 32)`);
    expect(text).toContain(formatPercent(costs[0].unrepaired / costs[0].budget));
  }
});

test("xd goes on with its operations, and shows its time beside the backbone's", async () => {
  const { result, shown } = await finished('xd', { data, space: fixture('v4/space.yaml') });
  const [{ measuredMs, originalMs }] = result.targets;
  for (const text of shown) {
    expect(text).toContain(`takes ${(measuredMs / originalMs).toPrecision(3)}x its time`);
    expect(text).toContain(formatPercent(result.xd.layers[0].moved));
  }
});

test('interleaved goes on with the weights of each task, and lists them', async () => {
  const tasks = [`three=${data}`, `two=${stripesFolder({ train: 72, test: 8, classes: 2 })}`];
  const { result, shown } = await finished('interleaved', { tasks, space: fixture('v4/space.yaml') });
  expect(result.tasks.map(({ name }) => name)).toEqual(['three', 'two']);
  for (const text of shown)
    for (const { metrics } of result.tasks)
      expect(text).toContain(`accuracy ${formatPercent(metrics.testAccuracy)}`);
});
