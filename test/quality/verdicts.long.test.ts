/** Quality as the commands report it, and gate on it. */
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onnx } from 'onnx-proto';
import { InferenceSession, Tensor } from 'onnxruntime-node';
import { beforeAll, describe, expect, test } from 'vitest';
import { orderedBatches } from '../../src/data/batches.js';
import { loadDataset } from '../../src/data/load.js';
import { writeArchitecture } from '../../src/graph/architecture.js';
import { compare, InputError, prune, train } from '../../src/index.js';
import { readManifest } from '../../src/onnx/manifest.js';
import { floatTensor } from '../../src/onnx/proto.js';
import { toChannelsFirst } from '../../src/train/layout.js';
import { exported } from '../helpers/bundles.js';
import { runBin } from '../helpers/cli.js';
import { hastyProfile, saved, scratch, stripesFolder } from '../helpers/files.js';
import { residualNetwork } from '../helpers/costs.js';
import { floats, input, modelFile, node } from '../helpers/onnx-models.js';

const [data, profile, architecture] = [stripesFolder(), hastyProfile(), scratch('architecture.json')];
const QUICK = { data, profile, batchSize: 16, threads: 1 };
let trained, untrained, ruined;

beforeAll(async () => {
  writeArchitecture(architecture, { choices: {}, graph: residualNetwork() });
  trained = await train({ ...QUICK, architecture, epochs: 3, out: scratch('run') });
  untrained = await train({ ...QUICK, architecture, epochs: 0, out: scratch('run') });
  const cut = { model: trained.files.model, sparsity: 0.99, searchEpochs: 1, epochs: 0, verify: false };
  ruined = await prune({ ...QUICK, ...cut, out: scratch('run') });
}, 300_000);

test('a training is judged against the commonest class, and one at chance is ruined', () => {
  const { testAccuracy } = trained.metrics;
  expect(trained.qualityCheck).toMatchObject({
    metric: 'accuracy',
    after: expect.closeTo(testAccuracy, 5),
    verdict: 'kept',
  });
  expect(trained.qualityCheck.before).toBeLessThan(0.45);
  expect(untrained.qualityCheck).toMatchObject({
    verdict: 'ruined',
    advice: expect.stringContaining('--epochs'),
  });
});

test('a ruined pruning says so in its report, with the answers of both models', () => {
  const { qualityCheck, original, metrics, files } = ruined;
  expect(qualityCheck).toMatchObject({
    before: expect.closeTo(original.testAccuracy, 5),
    after: expect.closeTo(metrics.testAccuracy, 5),
    verdict: 'ruined',
  });
  const page = readFileSync(files.report, 'utf8');
  expect(page).toMatch(/class="verdict bad"[^]*but quality is ruined/);
  expect(page.match(/<img src="data:image\/jpeg/g)).toHaveLength(6);
});

test('the status is 4 only with --max-loss, and the bundle keeps the verdict of its run', async () => {
  const resume = ['prune', '--out', ruined.out, '--resume'];
  expect(await runBin(resume)).toMatchObject({ status: 0, stdout: expect.stringMatching(/Quality +RUINED/) });
  expect((await runBin([...resume, '--max-loss', '1'])).status).toBe(4);
  const out = scratch('bundle');
  const { status, stderr } = await runBin([
    'export',
    ruined.out,
    '--out',
    out,
    '--profile',
    profile,
    '--max-loss',
    '2',
    '--json',
  ]);
  expect([status, stderr]).toEqual([4, expect.stringContaining('Quality is RUINED')]);
  const { qualityCheck } = readManifest(join(out, 'manifest.json'));
  expect(qualityCheck).toMatchObject({ ...ruined.qualityCheck, maxLoss: 2, met: false });
  expect(readFileSync(join(out, 'model-card.md'), 'utf8')).toContain('RUINED');
});

test('int8 does not hide what pruning lost, nor does a result without the check', async () => {
  const wanted = { before: ruined.qualityCheck.before, against: 'original', verdict: 'ruined' };
  expect(
    (await exported({ model: ruined.out, precision: 'int8', allowSlower: true })).qualityCheck,
  ).toMatchObject(wanted);
  writeFileSync(
    ruined.files.result,
    JSON.stringify({ ...ruined, qualityCheck: undefined, answers: undefined }),
  );
  expect((await exported({ model: ruined.out })).qualityCheck).toMatchObject(wanted);
  const { qualityCheck, int8 } = await exported({
    model: trained.files.model,
    data,
    precision: 'int8',
    allowSlower: true,
  });
  expect(qualityCheck).toMatchObject({ against: 'float32', before: expect.closeTo(int8.float32Top1, 5) });
});

test('a metric that fails is refused before the run begins, and a config file cannot name one', async () => {
  const [out, metric] = [scratch('run'), saved('metric.mjs', 'export default () => "good"')];
  await expect(train({ ...QUICK, architecture, metric, out })).rejects.toThrow('must return a finite number');
  expect(existsSync(join(out, 'checkpoint.safetensors'))).toBe(false);
  const config = saved('config.json', JSON.stringify({ metric }));
  expect(await runBin(['train', architecture, '--config', config])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('a file cannot make Trimtab run code'),
  });
});

function classifier(bias, last = 'Identity') {
  return modelFile({
    inputs: [input('x', [1, 1, 8, 8])],
    nodes: [
      node('Conv x w > a'),
      node('Relu a > b'),
      node('Flatten b > c'),
      node('Gemm c m last > d'),
      node(`${last} d > y`),
    ],
    outputs: [input('y', [1, 3])],
    weights: { w: floats(8, 1, 8, 8), m: floats(8, 3), last: floatTensor([3], bias) },
  });
}

test('NaN is refused with the weight that causes it, or else ruined', async () => {
  const model = classifier([0, NaN, 0]);
  for (const command of [
    () => exported({ model }),
    () => prune({ ...QUICK, model, budget: '60%macs', out: scratch('run') }),
  ]) {
    const error = await command().catch((thrown) => thrown);
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toMatch(/gives NaN .*output "y".*These weights hold NaN:\s+\S+/s);
  }
  expect((await exported({ model: classifier([0, -1e6, 0], 'Sqrt') })).qualityCheck).toMatchObject({
    verdict: 'ruined',
    fault: 'The output "y" is NaN on generated inputs.',
  });
});

test('a classifier that ends in ArgMax is judged by the agreement of its classes', async () => {
  function naming(...ends) {
    const file = onnx.ModelProto.decode(readFileSync(trained.files.model));
    const [{ name }] = file.graph.output;
    file.graph.node.push(...ends.map(([text, attributes]) => node(text.replace('scores', name), attributes)));
    file.graph.output = [input('named', ['n'], 'int32')];
    return saved('model.onnx', onnx.ModelProto.encode(file).finish());
  }
  const [best, worst] = ['ArgMax', 'ArgMin'].map((op) =>
    naming([`${op} scores > best`, { axis: 1, keepdims: 0 }], ['Cast best > named', { to: 6 }]),
  );
  const checkOf = async (old, other) => (await compare({ old, new: other, data, profile })).qualityCheck;
  expect(await checkOf(best, worst)).toMatchObject({ metric: 'agreement', after: 0, verdict: 'ruined' });
  const cut = { budget: '15%macs', epochs: 0, resize: false, verify: false };
  const { qualityCheck, files } = await prune({ ...QUICK, ...cut, model: best, out: scratch('run') });
  const sessions = await Promise.all([best, files.model].map((path) => InferenceSession.create(path)));
  const [batch] = orderedBatches((await loadDataset(data)).test, 60);
  const { shape, values } = toChannelsFirst(batch.inputs[0]);
  const [before, after] = await Promise.all(
    sessions.map(
      async (each) => (await each.run({ [each.inputNames[0]]: new Tensor(values, shape) })).named.data,
    ),
  );
  const agreement = before.filter((label, at) => label === after[at]).length / 60;
  expect(qualityCheck).toMatchObject({ metric: 'agreement', after: expect.closeTo(agreement, 5) });
});

describe('compare', () => {
  test('gives a ratio on each profile and the change of quality, and gates on both', async () => {
    const models = ['compare', trained.files.model, untrained.files.model, '--profile', profile];
    const { status, stdout } = await runBin([
      ...models,
      '--profile',
      hastyProfile('wasm'),
      '--data',
      data,
      '--max-loss',
      '1',
      '--json',
    ]);
    const { targets, qualityCheck } = JSON.parse(stdout);
    expect([status, targets.length]).toEqual([4, 2]);
    for (const { low, ratio, high, oldMs, newMs, met } of targets)
      expect([low <= ratio && ratio <= high, oldMs > 0 && newMs > 0, met]).toEqual([true, true, true]);
    const [before, after] = [trained, untrained].map(({ metrics }) =>
      expect.closeTo(metrics.testAccuracy, 5),
    );
    expect(qualityCheck).toMatchObject({ metric: 'accuracy', before, after, verdict: 'ruined' });
    expect(await runBin([...models, '--budget', '0.01%'])).toMatchObject({
      status: 3,
      stdout: expect.stringMatching(/95% interval[^]*generated inputs/),
    });
  });

  test('pairs inputs and outputs of other names, and only times models that do not fit', async () => {
    const model = (from, to, op) =>
      modelFile({
        inputs: [input(from, [1, 1, 8, 8])],
        nodes: [node(`${op} ${from} > ${to}`)],
        outputs: [to],
      });
    const pair = { old: model('x', 'y', 'Relu'), new: model('a', 'b', 'Abs'), profile };
    for (const given of [{}, { data }])
      expect((await compare({ ...pair, ...given })).qualityCheck).toMatchObject({
        after: 1,
        verdict: 'kept',
      });
    const unlike = { ...pair, new: trained.files.model };
    expect((await compare(unlike)).qualityCheck).toBeNull();
    await expect(compare({ ...unlike, maxLoss: 1 })).rejects.toThrow('has the outputs 1x1x8x8, but');
    await expect(compare({ ...pair, budget: '2ms' })).rejects.toThrow(
      "--budget must be a share of OLD's time",
    );
  });
});
