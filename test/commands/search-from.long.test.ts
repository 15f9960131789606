import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import ort from 'onnxruntime-node';
import { expect, test } from 'vitest';
import { loadDataset } from '../../src/data/load.js';
import { countMacs } from '../../src/graph/shapes.js';
import { exportModel, InputError, search, sweep } from '../../src/index.js';
import { pruningSurvey } from '../../src/latency/surveys.js';
import { writeTable } from '../../src/latency/table.js';
import { searchOptions } from '../../src/methods/registry.js';
import { readConfig } from '../../src/options/config.js';
import { exportOnnx } from '../../src/onnx/write.js';
import { batchOf } from '../../src/quality/check.js';
import { readCheckpoint } from '../../src/run/checkpoint.js';
import { argMax, range } from '../../src/support/numbers.js';
import { toChannelsFirst } from '../../src/train/layout.js';
import { hastyProfile, saved, scratch } from '../helpers/files.js';
import { residualModel, stripedPhotos } from '../helpers/pretrained.js';
import { DEVICES, simulatedTable, simulatedTarget } from '../helpers/simulated-device.js';
import { abortAfterSteps, observed } from '../helpers/small-space.js';
import { BERT, reviewsFolder } from '../helpers/texts.js';

const model = residualModel();
const [from, data] = [saved('residual.onnx', exportOnnx(model)), await stripedPhotos()];
const COMMON = { profile: hastyProfile(), backend: 'builtin', threads: 1, maxWait: 0 };
const QUICK = { ...COMMON, from, data, budget: '20%macs', epochs: 2, augment: 'none' };
const bytesOf = ({ files }) => readFileSync(files.model);
const stagesOf = ({ events }) => [...new Set(events.map(({ stage }) => stage))].join();
const stores = () => join(process.env.TRIMTAB_CACHE_DIR, 'supernets');

let made;
const first = async () => (made ??= await observed(search, QUICK));

test('the result keeps the budget, takes smaller images, and scores in ONNX Runtime as it says', async () => {
  const result = await first();
  const { size, exit, exits, tried, layers } = result.from;
  expect(result.limits).toEqual([
    { unit: 'macs', budget: Math.floor(0.2 * countMacs(model.graph)), value: result.macs, met: true },
  ]);
  expect(exits).toContain(exit);
  expect(new Set(tried.map(({ kind }) => kind))).toEqual(new Set(['whole', 'exit', 'refitted']));
  expect(layers).toHaveLength(16);
  expect(result.data.shape).toEqual([3, ...size]);
  expect(result.qualityCheck).toMatchObject({ against: 'original', before: result.original.testAccuracy });
  expect(result.metrics.testAccuracy).toBeGreaterThan(0.9);

  const { test: images } = await loadDataset(data, { shape: [3, ...size] });
  const batch = batchOf(images, images.count);
  const { shape, values } = toChannelsFirst(batch.inputs[0]);
  const session = await ort.InferenceSession.create(result.files.model, { intraOpNumThreads: 1 });
  const { logits } = await session.run({ image: new ort.Tensor('float32', values, shape) });
  const right = range(images.count).filter(
    (at) => argMax(logits.data.slice(3 * at, 3 * at + 3)) === batch.labels[at],
  );
  expect(right.length / images.count).toBe(result.metrics.testAccuracy);

  const page = readFileSync(result.files.report, 'utf8');
  for (const text of ['From the original', 'The front beside the baselines', 'Layer by layer', 'block21b'])
    expect(page).toContain(text);
  const exported = (own) => observed(exportModel, { model: result.out, data: own, profile: COMMON.profile });
  const [bundle, other] = [await exported(data), await exported(await stripedPhotos(20))];
  expect(bundle.qualityCheck.after).toBe(result.metrics.testAccuracy);
  expect(bundle.warnings.join()).not.toContain('the data that the run had');
  expect(other.warnings.join()).toContain('is not the data that the run had');
});

test('a second search finds the supernet stored, and one that is damaged or gone is made again', async () => {
  const result = await first();
  expect(stagesOf(result)).toMatch(/Trying heads.*Fitting the teacher/);
  const again = await observed(search, QUICK);
  expect(stagesOf(again)).not.toMatch(/Trying|teacher/);
  expect(bytesOf(again)).toEqual(bytesOf(result));

  const [folder] = readdirSync(stores()).map((name) => join(stores(), name));
  readdirSync(folder).forEach((name, at) => {
    const bytes = readFileSync(join(folder, name));
    if (at === 0) rmSync(join(folder, name));
    else writeFileSync(join(folder, name), bytes.fill(7, bytes.length - 4));
  });
  expect(bytesOf(await observed(search, QUICK))).toEqual(bytesOf(result));
});

test('a run that is stopped while it chooses, and again while it trains, ends as one that was not', async () => {
  const out = scratch('run');
  const stop = ({ stage }) => {
    if (stage === 'Judging the member') throw new Error('stopped');
  };
  await expect(search({ ...QUICK, out }, { onProgress: stop })).rejects.toThrow('stopped');
  await expect(search({ out, resume: true }, abortAfterSteps(7))).rejects.toThrow('enough');
  expect(bytesOf(await search({ out, resume: true }))).toEqual(bytesOf(await first()));
  const other = saved('other.onnx', exportOnnx(residualModel(48)));
  await expect(search({ out, resume: true, from: other })).rejects.toThrow('another model');
});

test.each(['uniform', 'random', 'resolution'])('the baseline %s keeps the budget too', async (strategy) => {
  const result = await observed(search, { ...QUICK, budget: '40%macs', strategy, epochs: 0 });
  expect(result.limits[0].met).toBe(true);
  if (strategy !== 'random') expect(result.from.exit).toBe(result.from.exits.at(-1));
  if (strategy !== 'resolution') return;
  // 40 px would have 42% of the MACs.
  expect(result.from.size).toEqual([32, 32]);
  expect(Object.values(result.widths).filter(({ kept, of }) => kept < of)).toEqual([]);
});

test.each(['proxyless+two-temperature', 'two-temperature', 'proxyless', 'gumbel'])(
  '%s learns in the refitted members, and resumes exactly',
  async (strategy) => {
    const options = { ...QUICK, budget: '12%macs', strategy, searchEpochs: 2, epochs: 1, maxLoss: 50 };
    const result = await observed(search, options);
    expect(result.history.map(({ phase }) => phase)).toEqual(['search', 'search', 'train']);
    expect(result.limits[0].met).toBe(true);
    expect(result.data.shape).toEqual([3, ...(result.from.size ?? [64, 64])]);
    const out = scratch('run');
    await expect(search({ ...options, out }, abortAfterSteps(4))).rejects.toThrow('enough');
    await expect(search({ out, resume: true }, abortAfterSteps(10))).rejects.toThrow('enough');
    const resumed = await search({ out, resume: true });
    expect(bytesOf(resumed)).toEqual(bytesOf(result));
    expect(resumed.widths).toEqual(result.widths);
    expect(resumed.qualityCheck).toMatchObject({ maxLoss: 50, met: result.qualityCheck.met });
  },
);

test('--front gives each further budget the model that a run of its own would, and --force clears them', async () => {
  const result = await observed(search, { ...QUICK, budget: '35%macs', front: ['20%macs', '8%macs'] });
  const { front } = result.from;
  expect(front.map(({ budget, met }) => [budget, met])).toEqual(
    ['35%macs', '20%macs', '8%macs'].map((each) => [[each], true]),
  );
  expect(readFileSync(join(front[1].out, 'model.onnx'))).toEqual(bytesOf(await first()));
  expect(readFileSync(result.files.report, 'utf8')).toContain('front-2');
  const resumed = await search({ out: result.out, resume: true });
  expect(resumed.from.front.map(({ metrics }) => metrics)).toEqual(front.map(({ metrics }) => metrics));
  await search({ ...QUICK, out: result.out, force: true, epochs: 0 });
  expect(existsSync(front[1].out)).toBe(false);
});

const UNCUT = { ...QUICK, budget: '40%macs', strategy: 'resolution', weightDecay: 0 };

async function afterOneStep(options) {
  const out = scratch('run');
  await expect(search({ ...UNCUT, ...options, out }, abortAfterSteps(1))).rejects.toThrow('enough');
  const { learned, state } = readCheckpoint(join(out, 'checkpoint.safetensors'));
  const [before, after] = [model, learned].map(({ weights }) => weights.get('stem/stem.weight'));
  const { learningRate } = readConfig(join(out, 'config.json'), searchOptions, {});
  // Adam's first step moves each weight by its rate.
  const move = Math.max(...after.map((value, at) => Math.abs(value - before[at])));
  return { out, learningRate, move, share: state.from.rateShare };
}

test('a member that needs no cut takes a quarter of the default steps, also once it is resumed', async () => {
  const { out, learningRate, move } = await afterOneStep({});
  expect(move / learningRate).toBeCloseTo(1 / 4, 3);
  expect(bytesOf(await search({ out, resume: true }))).toEqual(bytesOf(await observed(search, UNCUT)));
});

test("a rate that was given is kept, and so is SGD's", async () => {
  expect((await afterOneStep({ learningRate: 0.00123 })).move).toBeCloseTo(0.00123, 6);
  expect((await afterOneStep({ optimizer: 'sgd' })).share).toBe(1);
});

/** Its features are the same for every image. */
function blinded(name, { graph, weights }) {
  const stem = weights.get('stem/stem.weight').map(() => 1e-9);
  return saved(name, exportOnnx({ graph, weights: new Map(weights).set('stem/stem.weight', stem) }));
}

test('--or-from searches the model whose features tell the classes apart, in whichever place it stands', async () => {
  const blind = blinded('blind.onnx', model);
  const alone = await first();
  const options = { ...QUICK, budget: `${alone.limits[0].budget}macs`, from: blind, orFrom: from };
  const result = await observed(search, options);
  expect(result.from.model).toBe('residual');
  expect(bytesOf(result)).toEqual(bytesOf(alone));
  const config = readConfig(result.files.config, searchOptions, {});
  expect([config.from, config.orFrom]).toEqual([from, undefined]);

  const out = scratch('run');
  await expect(search({ ...options, out }, abortAfterSteps(3))).rejects.toThrow('enough');
  expect((await observed(search, { ...options, from, orFrom: blind, epochs: 0 })).from.model).toBe(
    'residual',
  );
  rmSync(blind);
  expect(bytesOf(await search({ ...options, out, resume: true }))).toEqual(bytesOf(alone));
});

test('--or-from names each model that it refuses, and says once what is wrong for all', async () => {
  const options = {
    ...QUICK,
    budget: '1Mmacs',
    orFrom: blinded('narrow.onnx', residualModel(64, [4, 4, 4])),
  };
  const refusal = (own) => observed(search, { ...options, ...own }).catch(({ message }) => message);
  expect(await refusal({ orFrom: BERT })).toContain(`${BERT}: The data folder`);
  expect(await refusal({ budget: '1macs' })).toMatch(
    /^None of the models.*residual.*minimum.*narrow.*minimum/s,
  );
  expect(await refusal({ data: 'absent' })).toMatch(/^(?!None).*absent/);
});

test('--or-from judges a model by the members that the strategy can take', async () => {
  const narrow = blinded('narrow.onnx', residualModel(64, [4, 4, 4]));
  // Even at its smallest size, the other needs a cut.
  const options = { ...QUICK, epochs: 0, orFrom: narrow, budget: '0.4Mmacs' };
  expect((await observed(search, options)).from.model).toBe('residual');
  const uncut = await observed(search, { ...options, strategy: 'resolution' });
  expect(uncut.from.model).toBe('narrow');
  expect(uncut.warnings).toContainEqual(expect.stringContaining(`${from} is left out. The whole model`));
});

test('a share of time is of the original, in the same rounds, whether it is priced by the table or by MACs', async () => {
  for (const priceBy of ['latency', 'macs']) {
    const {
      targets: [target],
    } = await observed(search, { ...QUICK, budget: '80%', epochs: 0, priceBy });
    expect(target.budgetMs).toBeCloseTo(0.8 * target.originalMs, 6);
    expect(target.predictedMs).toBeGreaterThan(0);
  }
});

test('a member that its MACs flatter gives way to one that can keep the budget', async () => {
  // Nearly all of this device's time is the dispatch of kernels, which only an early exit saves.
  const device = (nodes) => 0.05 * nodes.length + DEVICES.plain(nodes) / 100;
  const table = scratch('table.json');
  const job = { surveys: [pruningSurvey(model.graph, 1)] };
  writeTable(table, await simulatedTable([model.graph], simulatedTarget(undefined, device), job));
  const options = { ...QUICK, profile: undefined, table, epochs: 0, priceBy: 'macs' };
  for (const strategy of ['refit', 'random']) {
    const { targets, from } = await observed(search, { ...options, budget: '25%', strategy });
    expect(targets[0].predictedMs).toBeLessThanOrEqual(targets[0].budgetMs);
    const judged = from.tried.map(({ kind, exit, size }) => [kind, exit, size].join());
    expect(judged).toEqual([...new Set(judged)]);
  }
  const out = scratch('run');
  await expect(search({ ...options, budget: '5%', out })).rejects.toThrow('The minimum is');
  expect(existsSync(join(out, 'config.json'))).toBe(false);
});

test('its config repeats a run, and its preprocessing flags bring no warning', async () => {
  const result = await observed(search, { ...QUICK, mean: '0.5', crop: 0.875, epochs: 0 });
  const bundle = await observed(exportModel, { model: result.out, profile: COMMON.profile });
  expect(bundle.warnings.join()).not.toContain('has changed');
  const config = readConfig(result.files.config, searchOptions, {});
  const again = await observed(search, config);
  expect([result.warnings, again.warnings]).toEqual([[], []]);
  expect(bytesOf(again)).toEqual(bytesOf(result));
});

test('an int8 result is judged against the teacher', async () => {
  const result = await observed(search, { ...QUICK, precision: 'int8', allowSlower: true });
  expect(result.int8.floatQualityCheck).toMatchObject({
    against: 'original',
    before: result.original.testAccuracy,
  });
});

test('a text encoder is searched for its exit, heads and units', async () => {
  const result = await observed(search, {
    ...COMMON,
    from: BERT,
    data: reviewsFolder(),
    budget: '40%macs',
    epochs: 1,
  });
  expect(result.limits[0].met).toBe(true);
  expect(result.from.size).toBeUndefined();
  expect(result.data.classNames).toEqual(['glad', 'sad']);
});

test('the runs of a sweep share one supernet', async () => {
  await first();
  const grid = {
    from,
    data,
    budgets: ['20%macs', '30%macs'],
    strategies: ['refit', 'uniform'],
    epochs: 0,
    targets: [COMMON.profile],
    threads: 1,
  };
  const stages = new Set();
  const { runs } = await sweep(
    { file: saved('grid.json', JSON.stringify(grid)), out: scratch('sweep') },
    { onProgress: ({ stage }) => stages.add(stage) },
  );
  expect(runs.map(({ status }) => status)).toEqual(range(4).map(() => 'finished'));
  expect([...stages].join()).not.toMatch(/teacher/);
});

test.each([
  [{ front: '1macs' }, 'Raise --front'],
  [{ orFrom: BERT }, 'a share would be another amount'],
  [{ orFrom: 'absent.onnx', budget: '1Mmacs' }, 'absent.onnx'],
  [{ from: undefined, orFrom: from }, '--or-from is for a search inside'],
  [{ strategy: 'figs', decisions: 'both' }, 'cannot decide both'],
  [{ strategy: 'gumbel', priceBy: 'macs' }, 'learns by the table'],
  [{ data: undefined }, '--data'],
  [{ input: '3x32x32' }, 'chooses the size'],
  [{ strategy: 'xd' }, 'cannot search inside'],
  [{ budget: '1macs' }, 'The minimum is'],
  [{ from: undefined, strategy: 'refit' }, 'Name one with --from'],
  [{ from: undefined, front: '5%' }, '--front is for'],
])('%o is refused before anything is written', async (options, cause) => {
  const out = scratch('run');
  const error = await search({ ...QUICK, ...options, out }).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(InputError);
  expect(error.message).toContain(cause);
  expect(existsSync(join(out, 'config.json'))).toBe(false);
});

test('a search from scratch on few photos gives the command with --from', async () => {
  const notes = [];
  const onProgress = ({ type, message }) => {
    if (type === 'checkpoint') throw new Error('begun');
    notes.push(message);
  };
  const options = {
    ...COMMON,
    data,
    input: '3x48x48',
    space: 'mbconv',
    budget: '9Mmacs',
    out: scratch('run'),
  };
  await expect(search(options, { onProgress })).rejects.toThrow('begun');
  expect(notes.join('\n')).toContain(
    `trimtab search --from timm/mobilenetv3_small_100.lamb_in1k --data ${data} --budget 9000000macs`,
  );
});
