/** The commands as users run them, on the real ONNX Runtime. No assertion depends on how fast it is. */
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, test } from 'vitest';
import { sum } from '../../src/support/numbers.js';
import { runBin } from '../helpers/cli.js';
import { fixture, hastyProfile, saved, scratch, stripesFolder } from '../helpers/files.js';
import { stripesTableFile } from '../helpers/simulated-device.js';

const data = stripesFolder();
const QUICK = ['--data', data, '--epochs', '1', '--batch-size', '16'];

/** Loaded into every process of a command, to log what each has loaded when it ends. */
function spy() {
  const log = saved('processes.log', '');
  const script = `
    import { appendFileSync } from 'node:fs';
    import { createRequire } from 'node:module';
    const telemetryOff = process.env.ORT_DISABLE_TELEMETRY === '1';
    const loaded = (name) => Object.keys(createRequire(import.meta.url).cache).some((path) => path.includes(name));
    process.on('SIGTERM', () => process.exit());
    process.on('exit', () => {
      const entry = { isChild: Boolean(process.send), telemetryOff, tfjs: loaded('@tensorflow'), ort: loaded('onnxruntime') };
      appendFileSync(${JSON.stringify(log)}, JSON.stringify(entry) + '\\n');
    });`;
  const env = {
    NODE_OPTIONS: `--import=${pathToFileURL(saved('spy.mjs', script))}`,
    ORT_DISABLE_TELEMETRY: '',
  };
  return {
    env,
    processes: () =>
      readFileSync(log, 'utf8')
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line)),
  };
}

async function json(args, options?) {
  const { status, stdout, stderr } = await runBin([...args, '--json'], options);
  expect(status, stderr).toBe(0);
  return JSON.parse(stdout);
}

test.each(['cpu', 'wasm'])(
  'profile-device, sample, estimate and measure work together on %s, without tfjs or telemetry',
  async (provider) => {
    const { env, processes } = spy();
    const [table, folder, profile] = [
      scratch('tables/table.json'),
      scratch('models'),
      hastyProfile(provider),
    ];
    const profiled = await json(
      ['--profile', profile, '--data', data, '--space', 'mbconv', '--no-widths', '--out', table],
      {
        bin: 'profile-device',
        env,
      },
    );
    expect(profiled.device.runtime).toMatch(
      provider === 'cpu' ? /^onnxruntime-node 1\./ : /^onnxruntime-web 1\./,
    );
    expect(profiled.validation).toMatchObject([{ space: 'mbconv (1x8x8, 3 classes)', networks: 16 }]);

    const samples = await json(
      ['sample', '--count', '3', '--seed', '4', '--input', '1x8x8', '--classes', '3', '--out', folder],
      { env },
    );
    const models = readdirSync(folder).map((name) => join(folder, name));
    expect(samples.map(({ model }) => model)).toEqual(models);
    for (const estimate of await json(['estimate', ...models, '--table', table], { env })) {
      expect(estimate).toMatchObject({ model: expect.any(String), missing: [] });
      expect(estimate.kernels[0]).toEqual({
        name: expect.stringMatching(/^stem/),
        key: expect.stringMatching(/^Conv\+Clip in=1x8x8/),
        latencyMs: expect.any(Number),
        source: 'measured',
      });
      expect(estimate.overheadMs + sum(estimate.kernels.map(({ latencyMs }) => latencyMs))).toBeCloseTo(
        estimate.latencyMs,
        10,
      );
    }
    const measurements = await json(['measure', ...models, '--profile', profile], { env });
    expect(measurements).toMatchObject(models.map((model) => ({ model, provider, softwareAdapter: false })));
    for (const { minMs, medianMs, p90Ms, p99Ms, runs } of measurements) {
      expect(0 < minMs && minMs <= medianMs && medianMs <= p90Ms && p90Ms <= p99Ms && runs >= 6).toBe(true);
    }

    const outside = fixture('pytorch/every-op.onnx');
    const [unknown] = await json(['estimate', outside, '--table', table]);
    expect(unknown.latencyMs).toBeNull();
    expect(await json(['profile-device', '--model', outside, '--out', table, '--force'])).toMatchObject({
      failed: [],
      validation: [{}, { space: 'general' }],
    });
    expect(await json(['estimate', outside, '--table', table])).toMatchObject([
      { latencyMs: expect.any(Number), missing: [] },
    ]);

    expect(processes().filter(({ isChild }) => isChild)).toMatchObject(
      Array(4).fill({ telemetryOff: true, tfjs: false }),
    );
    expect(processes().filter(({ isChild }) => !isChild)).toMatchObject(
      Array(4).fill({ tfjs: false, ort: false }),
    );
  },
);

test('sample repeats itself for a seed, and does not replace other models', async () => {
  const out = scratch('models');
  const sample = (...flags) => runBin(['sample', '--count', '2', '--out', out, ...flags]);
  expect([(await sample()).status, (await sample()).status]).toEqual([0, 0]);
  expect(await sample('--classes', '5')).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('holds another model'),
  });
  expect((await sample('--classes', '5', '--force')).status).toBe(0);
});

test("profile-device leaves alone another device's table, and any file that is no table", async () => {
  for (const [out, message] of [
    [await stripesTableFile(), /was measured on Simulated/],
    [saved('notes.json', '{"mine": 1}'), /is not a latency table/],
  ]) {
    const before = readFileSync(out, 'utf8');
    expect(await runBin(['profile-device', '--out', out])).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(message),
    });
    expect(readFileSync(out, 'utf8')).toBe(before);
  }
});

describe('search', () => {
  test('profiles this machine once, caches the table, and prints what it delivered', async () => {
    const { env, processes } = spy();
    env.TRIMTAB_CACHE_DIR = scratch('cache');
    const args = [
      'search',
      ...QUICK,
      '--space',
      'mbconv',
      '--search-epochs',
      '1',
      '--budget',
      '10s',
      '--profile',
      hastyProfile(),
    ];
    const first = await runBin(args, { env });
    expect(first.status, first.stderr).toBe(0);
    expect(first.stderr).toMatch(
      /Training backend: builtin[^]*Profiling \d+ kernels[^]*Searching[^]*Training[^]*Timing/,
    );
    expect(first.stdout).toMatch(
      /Budget +10000 ms: met\nPredicted .* ms.*\nMeasured .* ms.*\n( +that time is .*\n)?Quality +kept.*\nAccuracy .*% on test[^]*runs.search-1.model.onnx/,
    );
    expect(processes().filter(({ tfjs }) => tfjs)).toHaveLength(1);

    const cached = join(
      env.TRIMTAB_CACHE_DIR,
      readdirSync(env.TRIMTAB_CACHE_DIR).find((name) => name.endsWith('.json')),
    );
    const validatedAt = (share) =>
      writeFileSync(
        cached,
        readFileSync(cached, 'utf8').replace(/"within10": [\d.]+/, `"within10": ${share}`),
      );
    validatedAt(1);
    const second = await runBin(args, { env, cwd: first.cwd });
    expect(second.stderr).toMatch(/Using the cached table/);
    expect(second.stderr).not.toMatch(/Profiling/);
    expect(second.stdout).toMatch(/runs.search-2.model.onnx/);

    validatedAt(0.5);
    expect((await runBin(args, { env })).stderr).toMatch(/predicted badly[^]*Profiling/);

    writeFileSync(cached, '{"format": "trimtab-lat');
    rmSync(join(env.TRIMTAB_CACHE_DIR, 'kernels'), { recursive: true, force: true });
    const third = await runBin(args, { env });
    expect(third).toMatchObject({
      status: 0,
      stderr: expect.stringMatching(/Warning: .*cannot be parsed[^]*Profiling/),
    });
  });

  test('is repeated by the config that it saved', async () => {
    const first = await json([
      'search',
      ...QUICK,
      '--search-epochs',
      '1',
      '--seed',
      '3',
      '--table',
      await stripesTableFile(),
      '--out',
      scratch('run'),
    ]);
    const again = await runBin(['search', '--config', first.files.config, '--quiet', '--json']);
    expect(again.stderr).toBe('');
    expect(JSON.parse(again.stdout)).toMatchObject({
      seed: 3,
      choices: first.choices,
      history: first.history,
      targets: first.targets,
    });
  });
});

test('a missed budget is exit status 3, and the model is still delivered', async () => {
  const { status, stdout, cwd } = await runBin([
    'train',
    'reference-28',
    ...QUICK,
    '--profile',
    hastyProfile(),
    '--budget',
    '0.001us',
  ]);
  expect(status).toBe(3);
  expect(stdout).toContain('NOT MET');
  expect(readdirSync(join(cwd, 'runs/train-1'))).toContain('model.onnx');
});

test('divergence is exit status 1, with advice and no stack trace', async () => {
  const { status, stderr } = await runBin([
    'train',
    'reference-28',
    ...QUICK,
    '--learning-rate',
    '1e30',
    '--quiet',
  ]);
  expect(status).toBe(1);
  expect(stderr).toMatch(/^Error: The loss became .*NaN.*--resume and a lower --learning-rate\.\n$/);
});
