import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import ort from 'onnxruntime-node';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { loadDataset } from '../../src/data/load.js';
import { readArchitecture, writeArchitecture } from '../../src/graph/architecture.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { countKept } from '../../src/graph/sparsity.js';
import { streamlined } from '../../src/graph/streamline.js';
import { estimate, InputError, prune, train } from '../../src/index.js';
import { pruningSurvey } from '../../src/latency/surveys.js';
import { writeTable } from '../../src/latency/table.js';
import { floatTensor } from '../../src/onnx/proto.js';
import { exportOnnx } from '../../src/onnx/write.js';
import { batchOf } from '../../src/quality/check.js';
import { readCheckpoint } from '../../src/run/checkpoint.js';
import { importModel } from '../../src/runtime/import.js';
import { magnitude } from '../../src/search/baselines.js';
import { range, sum } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { toChannelsFirst } from '../../src/train/layout.js';
import { exported } from '../helpers/bundles.js';
import { runBin } from '../helpers/cli.js';
import { residualNetwork } from '../helpers/costs.js';
import { hastyProfile, saved, scratch, stopAt, stripesFolder } from '../helpers/files.js';
import { scrambledWeights } from '../helpers/models.js';
import { input, modelFile, node } from '../helpers/onnx-models.js';
import { phases, signed } from '../helpers/pyramid.js';
import { DEVICES, simulatedTable, simulatedTarget, trueMs } from '../helpers/simulated-device.js';

const data = stripesFolder({ train: 320 });
const QUICK = { data, searchEpochs: 2, epochs: 2, batchSize: 16, threads: 1 };
const bytesOf = (result) => readFileSync(result.files.model).toString('base64');
const graphOf = async (file) => (await importModel(file)).graph;
const messages = (onProgress) => onProgress.mock.calls.map(([{ message }]) => message ?? '').join('\n');

async function tableFile(graph, device) {
  const path = scratch('table.json');
  const surveys = [pruningSurvey(graph, 1)];
  writeTable(path, await simulatedTable([graph], simulatedTarget(undefined, device), { surveys }));
  return path;
}

let model, original, table, first;
const run = (options = {}, hooks?) =>
  prune({ ...QUICK, model, table, budget: '60%', out: scratch('run'), ...options }, hooks);

beforeAll(async () => {
  const architecture = scratch('architecture.json');
  writeArchitecture(architecture, { choices: {}, graph: residualNetwork() });
  const { files } = await train({
    architecture,
    data,
    profile: hastyProfile(),
    epochs: 3,
    batchSize: 16,
    out: scratch('run'),
  });
  [model, original] = [files.model, await graphOf(files.model)];
  table = await tableFile(original, DEVICES.blocked(8));
  first = await run();
});

test.each(['figs', 'two-temperature', 'uniform', 'magnitude', 'random'])(
  '%s gives a smaller model that keeps its budget on the device, and its accuracy',
  async (strategy) => {
    const result = strategy === 'two-temperature' ? first : await run({ strategy });
    const pruned = await graphOf(result.files.model);
    const share = trueMs(pruned, DEVICES.blocked(8)) / trueMs(original, DEVICES.blocked(8));
    expect(share).toBeLessThan(0.6);
    expect(share).toBeGreaterThan(0.48);
    expect(readFileSync(result.files.model).length).toBeLessThan(0.7 * readFileSync(model).length);
    expect(pruned.signature).toEqual(original.signature);
    expect(result.metrics.testAccuracy).toBeGreaterThan(0.9);
    expect(result.original.testAccuracy).toBeGreaterThan(0.9);
    expect(result.targets).toMatchObject([{ met: true, measuredMs: null }]);
  },
);

test('the prediction of a run is that of estimate', async () => {
  expect((await estimate({ models: first.files.model, table }))[0].latencyMs).toBe(
    first.targets[0].predictedMs,
  );
});

test("folders that are not the model's classes are not recorded as such", async () => {
  const result = await run({ data: stripesFolder({ classes: 2 }), searchEpochs: 1, epochs: 0 });
  expect(result.data).toEqual({ shape: first.data.shape, classes: 0 });
  const bundle = await exported({ model: result.out, data });
  expect([bundle.classes, bundle.accuracy.measuredBy]).toEqual([first.data.classes, 'export']);
});

test('two tables and a count hold at once', async () => {
  const other = await tableFile(original, DEVICES.plain);
  const result = await run({ table: [table, other], budget: ['90%', '50%', '6kparams'], epochs: 0 });
  const pruned = await graphOf(result.files.model);
  expect(trueMs(pruned) / trueMs(original)).toBeLessThan(0.5);
  expect(result.targets.map(({ met }) => met)).toEqual([true, true]);
  expect(result.limits).toEqual([{ unit: 'params', budget: 6000, value: result.params, met: true }]);
  expect(existsSync(join(result.out, 'table-2.json'))).toBe(true);
});

test('a stopped run ends as if it had never stopped', async () => {
  const out = scratch('run');
  await expect(run({ out }, stopAt('Refitting', ''))).rejects.toThrow('stopped');
  await expect(prune({ out, resume: true }, stopAt('Searching', 'epoch 2'))).rejects.toThrow('stopped');
  await expect(prune({ out, resume: true }, stopAt('Training', 'epoch 2'))).rejects.toThrow('stopped');
  await expect(prune({ out, resume: true, model: first.files.model })).rejects.toThrow('another MODEL');
  await expect(train({ out, resume: true })).rejects.toThrow('is a run of "trimtab prune"');
  expect(bytesOf(await prune({ out, resume: true }))).toBe(bytesOf(first));
});

describe('a model that slices pixels of 0 to 255 into phases', () => {
  const stem = phases(['0,0', '1,0', '0,1', '1,1']);
  const fine = new Random('fine').floats(36, -0.004, 0.004);
  const sensitive = modelFile({
    inputs: [input('x', ['n', 1, 8, 8])],
    nodes: [
      ...stem.nodes,
      node('Conv phases w > a', { pads: [1, 1, 1, 1] }),
      node('Tanh a > b'),
      node('Conv b v > c'),
      node('Tanh c > d'),
      node('Conv d u > y'),
    ],
    weights: {
      ...stem.weights,
      w: floatTensor([1, 4, 3, 3], fine),
      v: signed(16, 1, 3, 3),
      u: signed(2, 16, 1, 1),
    },
  });
  const GIVEN = { model: sensitive, std: '1/255', searchEpochs: 0, epochs: 2, resize: false };
  const factorsOf = ({ files }) => readCheckpoint(files.checkpoint).state.rateFactors;

  const path = scratch('table.json');
  let imported;

  beforeAll(async () => {
    imported = await importModel(sensitive);
    const [graphs, surveys] = [
      [imported.graph, streamlined(imported).graph],
      [pruningSurvey(imported.graph, 1)],
    ];
    writeTable(path, await simulatedTable(graphs, simulatedTarget(), { surveys }));
  });

  test('is rewritten, learns at a lower rate, and resumes as it began', async () => {
    // No cut alone could reach this.
    const given = { ...GIVEN, table: path, budget: '90%' };
    const whole = await run(given);
    const pruned = await graphOf(whole.files.model);
    expect(pruned.nodes.map(({ op }) => op)).not.toContain('Slice');
    expect(trueMs(pruned) / trueMs(imported.graph)).toBeLessThan(0.9);
    // The stem's weights are about a hundredth of the others.
    expect(factorsOf(whole).w).toBeLessThan(0.05);
    expect(factorsOf(first)).toBeUndefined();
    const out = scratch('run');
    await expect(run({ ...given, out }, stopAt('Training', 'epoch 2'))).rejects.toThrow('stopped');
    const resumed = await prune({ out, resume: true });
    expect([bytesOf(resumed), resumed.history]).toEqual([bytesOf(whole), whole.history]);
  });

  test('stays as it is where the rewrites save nothing of the budget, and keeps a rate that was given', async () => {
    const result = await run({ ...GIVEN, table: path, budget: '70%params', epochs: 0, learningRate: 0.001 });
    expect((await graphOf(result.files.model)).nodes.map(({ op }) => op)).toContain('Slice');
    expect(factorsOf(result)).toBeUndefined();
  });
});

describe('a refit', () => {
  const ALONE = { epochs: 0, searchEpochs: undefined };
  const errorOf = ({ metrics }) => metrics.outputErrors[0].relativeError;

  test('takes no step, needs no label, beats the largest weights, and can be fine-tuned later', async () => {
    const options = { ...ALONE, budget: '40%', resize: false };
    const [cut, plain] = [await run(options), await run({ ...options, strategy: 'magnitude' })];
    expect(cut).toMatchObject({ history: [], imagesSeen: 0, refit: {}, targets: [{ met: true }] });
    expect(errorOf(cut)).toBeLessThan(0.5 * errorOf(plain));
    const before = bytesOf(cut);
    expect(bytesOf(await run({ ...options, labels: false }))).toBe(before);
    // A fine-tuning that only does harm is undone.
    const spoilt = await prune({ out: cut.out, resume: true, epochs: 1, learningRate: 0.1 });
    expect(spoilt.history).toMatchObject([{ phase: 'train', heldOutLoss: expect.any(Number) }]);
    expect(bytesOf(spoilt)).toBe(before);
  });

  test("without labels, judges a classifier's epochs by its probabilities, as ONNX Runtime gives them", async () => {
    const { files } = await run({ labels: false, searchEpochs: 0, epochs: 1, resize: false });
    const { validation } = await loadDataset(data, { shape: original.inputs[0].shape.slice(1) });
    const { shape, values } = toChannelsFirst(batchOf(validation, validation.count).inputs[0]);
    async function softened(file) {
      const session = await ort.InferenceSession.create(file, { intraOpNumThreads: 1 });
      const feeds = { [session.inputNames[0]]: new ort.Tensor('float32', values, shape) };
      const [{ data: logits, dims }] = Object.values(await session.run(feeds));
      return range(dims[0]).flatMap((row) => {
        const odds = range(dims[1]).map((at) => Math.exp(logits[row * dims[1] + at] / 2));
        return odds.map((each) => each / sum(odds));
      });
    }
    const [wanted, own] = [await softened(model), await softened(files.model)];
    const divergence = (4 * sum(wanted.map((p, at) => p * Math.log(p / own[at])))) / validation.count;
    expect(readCheckpoint(files.checkpoint).state.best.loss / divergence).toBeCloseTo(1, 2);
  });

  test('is left out by --no-refit', async () => {
    const result = await run({ refit: false, searchEpochs: 1, epochs: 0 });
    expect([result.refit, result.history.length]).toEqual([undefined, 1]);
  });

  test('ends a fine-tuning of the default length that has stopped helping', async () => {
    const result = await run({ searchEpochs: 0, epochs: undefined, learningRate: 1e-12 });
    expect(result.history).toHaveLength(7);
    expect((await prune({ out: result.out, resume: true })).history).toEqual(result.history);
  });

  test('shrinks images of one grey inside, which costs nothing, and keeps all channels', async () => {
    const b = new GraphBuilder('pointwise');
    const layer = (x) => b.op('Tanh', [b.batchNorm(b.conv(x, { channels: 6 }))], {});
    const pooled = b.op('GlobalAveragePool', [layer(layer(b.input('input', [1, 32, 32])))], {});
    const graph = b.build({ y: b.linear(b.op('Flatten', [pooled], {}), 5) });
    const file = saved('pooled.onnx', exportOnnx({ graph, weights: scrambledWeights(graph, 0) }));
    const options = { ...ALONE, model: file, table: undefined, profile: hastyProfile(), verify: false };
    const result = await run({
      ...options,
      data: stripesFolder({ side: 1 }),
      budget: '40%macs',
      widthStep: 1,
    });
    expect(result.refit.size).toEqual([20, 20]);
    expect(errorOf(result)).toBeLessThan(1e-4);
    expect(result.limits).toMatchObject([{ met: true }]);
    expect((await graphOf(result.files.model)).inputs).toEqual((await graphOf(file)).inputs);
  });

  test('by --max-loss alone takes the fastest point of its curve that keeps it', async () => {
    const onProgress = vi.fn();
    const result = await run({ ...ALONE, budget: undefined, maxLoss: 1 }, { onProgress });
    const { curve } = result.refit;
    const taken = curve.find(({ met }) => met);
    expect(taken).toMatchObject({ isTaken: true, metric: 'accuracy', macs: result.macs, isMeasured: false });
    expect(taken.share).toBeLessThan(0.6);
    expect(taken.ms).toBeCloseTo(result.targets[0].predictedMs, 3);
    expect(taken.lowLost).toBeLessThan(taken.highLost);
    expect(result.targets).toMatchObject([{ budgetMs: null, met: true }]);
    expect(messages(onProgress)).toMatch(/\d+ held-out examples are too few .* About [\d,]+ would tell/);
    expect(readFileSync(result.files.report, 'utf8')).toContain('Quality against time');
    expect((await prune({ out: result.out, resume: true })).refit).toEqual(result.refit);
  });
});

test('wrong preprocessing is noticed, and keeps the labels out of the training', async () => {
  const onProgress = vi.fn();
  const options = { mean: 1, std: 1000, searchEpochs: 1, epochs: 0 };
  const result = await run(options, { onProgress });
  expect(messages(onProgress)).toMatch(/right on only .* Check --mean/);
  expect(bytesOf(await run({ ...options, labels: false }))).toBe(bytesOf(result));
});

test('a model with several maps as outputs learns from its original alone, and is timed beside it', async () => {
  const b = new GraphBuilder('detector');
  const conv = (x, channels, kernel = 3) => b.batchNorm(b.conv(x, { channels, kernel }));
  const body = b.op('Relu', [conv(b.op('Relu', [conv(b.input('image', [3, 12, 12]), 16)], {}), 32)], {});
  const graph = b.build({ boxes: conv(body, 4, 1), scores: b.op('Sigmoid', [conv(body, 1, 1)], {}) });
  const signature = { image: [1, 3, 12, 12], boxes: [1, 4, 12, 12], scores: [1, 1, 12, 12] };
  const detector = saved(
    'detector.onnx',
    exportOnnx({ graph: { ...graph, signature }, weights: scrambledWeights(graph, 0) }),
  );
  const options = {
    model: detector,
    table: undefined,
    profile: hastyProfile(),
    budget: '50%macs',
    std: '1/2',
    bgr: true,
  };
  const [cut, tuned] = [await run({ ...options, strategy: 'magnitude', epochs: 0 }), await run(options)];
  expect(tuned.metrics).toMatchObject({
    testAccuracy: null,
    outputErrors: [{ output: 'boxes' }, { output: 'scores' }],
  });
  expect(tuned.metrics.outputErrors[0].relativeError).toBeLessThan(
    0.7 * cut.metrics.outputErrors[0].relativeError,
  );
  expect(tuned.macs).toBeLessThanOrEqual(0.5 * tuned.original.macs);
  expect(tuned.targets).toMatchObject([{ budgetMs: null, originalMs: expect.any(Number) }]);
  expect((await graphOf(tuned.files.model)).signature).toEqual(signature);
});

test('a classifier with one sigmoid for two classes is scored', async () => {
  const two = stripesFolder({ classes: 2 });
  const common = { data: two, profile: hastyProfile(), batchSize: 16 };
  const architecture = scratch('architecture.json');
  writeArchitecture(architecture, { choices: {}, graph: residualNetwork({ classes: 2, width: 8 }) });
  const { files, metrics } = await train({ ...common, architecture, epochs: 3, out: scratch('run') });
  // The sigmoid of the difference of two logits decides as their softmax does.
  const { graph, weights } = await importModel(files.model);
  const last = graph.nodes.at(-1);
  for (const name of last.inputs.slice(1)) {
    const values = weights.get(name);
    const half = values.length / 2;
    weights.set(
      name,
      values.slice(half).map((value, at) => value - values[at]),
    );
    graph.weights[name] = graph.weights[name].with(0, 1);
  }
  const sigmoid = { op: 'Sigmoid', name: 'p', inputs: last.outputs, outputs: ['p'], attributes: {} };
  const binary = { ...graph, nodes: [...graph.nodes, sigmoid], outputs: ['p'], signature: undefined };
  const file = saved('binary.onnx', exportOnnx({ graph: binary, weights }));
  const { original } = await run({
    ...common,
    model: file,
    table: undefined,
    budget: '80%macs',
    strategy: 'uniform',
    epochs: 0,
  });
  expect(original.testAccuracy).toBe(metrics.testAccuracy);
  expect(original.testAccuracy).toBeGreaterThan(0.8);
});

test('--no-verify times nothing', async () => {
  const options = {
    table: undefined,
    profile: hastyProfile(),
    budget: '50%macs',
    strategy: 'uniform',
    epochs: 0,
  };
  const { targets } = await run({ ...options, verify: false });
  expect(targets).toMatchObject([{ measuredMs: null, met: true }]);
});

test('a baseline that is stopped while it settles can be resumed', async () => {
  const options = { out: scratch('run'), strategy: 'magnitude', epochs: 0 };
  vi.spyOn(magnitude, 'scores').mockImplementationOnce(() => {
    throw new Error('stopped');
  });
  await expect(run(options)).rejects.toThrow('stopped');
  expect((await run({ ...options, resume: true })).macs).toBeLessThan(first.original.macs);
});

describe('masks on single weights', () => {
  const zeros = async (file) => {
    const { graph, weights } = await importModel(file);
    const all = [...weights]
      .filter(([name]) => graph.weights[name].length > 1)
      .flatMap(([, values]) => [...values]);
    return all.filter((value) => value === 0).length / all.length;
  };
  let sparse;
  beforeAll(
    async () =>
      void (sparse = await run({
        sparsity: 0.8,
        budget: undefined,
        table: undefined,
        profile: hastyProfile(),
      })),
  );

  test('reach their sparsity in the exported file', async () => {
    expect(await zeros(sparse.files.model)).toBeCloseTo(0.8, 3);
    expect(sparse).toMatchObject({ sparsity: 0.8, macs: sparse.original.macs });
    expect(sparse.metrics.testAccuracy).toBeGreaterThan(0.9);
  });

  test.each([false, true])('transfer to data with other classes; reshuffled: %s', async (reshuffle) => {
    const options = {
      data: stripesFolder({ classes: 2 }),
      profile: hastyProfile(),
      epochs: 4,
      batchSize: 16,
    };
    const result = await train({
      ...options,
      architecture: sparse.files.architecture,
      reshuffle,
      out: scratch('run'),
    });
    const [before, after] = [sparse, result].map(({ files }) =>
      [...readArchitecture(files.architecture).masks.values()].slice(0, -1),
    );
    expect(after.map(countKept)).toEqual(before.map(countKept));
    expect(sum(after.map((mask, layer) => Number(mask.join() === before[layer].join())))).toBe(
      reshuffle ? 0 : after.length,
    );
    expect(await zeros(result.files.model)).toBeCloseTo(0.8, 2);
    expect(result.metrics.testAccuracy).toBeGreaterThan(0.9);
  });
});

test.each([
  [{ budget: '1us' }, /cannot be reached. The minimum is .* of the model/],
  [{ budget: '3params' }, /The minimum is \d+ parameters/],
  [{ budget: ['50%', '60%'] }, /2 budgets of time and 1 target/],
  [{ sparsity: 0.5 }, /Give it or --budget/],
  [{ refit: true, strategy: 'uniform' }, /--refit chooses the channels itself, but --strategy uniform/],
  [{ refit: false, searchEpochs: 0 }, /--search-epochs must be 1 or more/],
  [{ maxLoss: 1, budget: undefined }, /Leave --search-epochs out, or add --budget/],
  [{ strategy: 'proxyless' }, /--strategy must be one of figs/],
  [{ mean: '0.5,0.5,0.5' }, /--mean has 3 values, but the model's images have 1 channel/],
  [{ mean: 127.5 }, /applies to pixels in 0..1.* --mean 127.5.255/],
  [{ std: '0' }, /--std must be/],
  [{ data: undefined }, /--data is missing/],
])('%o is refused before any training', async (options, message) => {
  const out = scratch('run');
  const refusal = run({ ...options, out });
  await expect(refusal).rejects.toThrow(InputError);
  await expect(refusal).rejects.toThrow(message);
  expect(existsSync(out)).toBe(false);
});

test('the command profiles this machine, verifies on it, and exits by the verdict', async () => {
  // Its layers take far longer than a call, so that even a hasty table shows what can be saved.
  const graph = residualNetwork({ side: 32, width: 32 });
  const large = saved('large.onnx', exportOnnx({ graph, weights: scrambledWeights(graph, 0) }));
  const args = [
    '--data',
    data,
    '--budget',
    '90%',
    '--search-epochs',
    '1',
    '--epochs',
    '0',
    '--mean',
    '0',
    '--json',
  ];
  const { status, stdout, stderr } = await runBin(['prune', large, '--profile', hastyProfile(), ...args]);
  const [{ met, measuredMs, originalMs, budgetMs }] = JSON.parse(stdout || stderr).targets;
  expect(budgetMs).toBeCloseTo(0.9 * originalMs, 9);
  expect([met, status]).toEqual(measuredMs <= budgetMs ? [true, 0] : [false, 3]);
});
