import { readFileSync } from 'node:fs';
import * as ort from 'onnxruntime-node';
import { beforeAll, describe, expect, test } from 'vitest';
import { channelsOf, widthsOf } from '../../src/graph/channels.js';
import { deriveGraph } from '../../src/graph/derive.js';
import { featuresOf } from '../../src/latency/features.js';
import { kernelsOf } from '../../src/latency/kernels.js';
import { partsOf } from '../../src/latency/keys.js';
import { Predictor, predict } from '../../src/latency/predict.js';
import { kernelTrial, workOf } from '../../src/latency/probe.js';
import { keyAt } from '../../src/latency/resized.js';
import { commonSurvey, modernSurvey } from '../../src/latency/surveys.js';
import { readTable } from '../../src/latency/table.js';
import { FreeDimensions } from '../../src/onnx/inputs.js';
import { onnx } from '../../src/onnx/proto.js';
import { importModel } from '../../src/runtime/import.js';
import { Inspection } from '../../src/runtime/inspection.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { withLoaded } from '../../src/runtime/rounds.js';
import { withTarget } from '../../src/runtime/target.js';
import { packagePath } from '../../src/support/files.js';
import { distinctBy, range } from '../../src/support/numbers.js';
import { scratch } from '../helpers/files.js';
import { DEVICES, shapedNodes, simulatedTable, simulatedTarget } from '../helpers/simulated-device.js';
import { decoderFile, encoderFile } from '../helpers/transformers.js';

const survey = modernSurvey(1);
const read = (path) => Inspection.with(new FreeDimensions(), (inspection) => inspection.network(path));
const SMALL = { length: 12, width: 32, heads: 4 };

test.each([
  ['norms after the sums', {}, 4],
  ['norms before the branches', { isPreNorm: true }, 0],
  ['a free batch', { batch: 'n' }, 4],
  ['shapes that the runtime cannot follow', { batch: 'n', hidesShapes: true }, 0],
])('with %s, kernels are cut as ONNX Runtime fuses them', async (_, options, skips) => {
  const [path, optimizedModelFilePath] = [encoderFile({ ...SMALL, ...options }), scratch('optimised.onnx')];
  await (await ort.InferenceSession.create(path, { optimizedModelFilePath, logSeverityLevel: 4 })).release();
  const { node } = onnx.ModelProto.decode(readFileSync(optimizedModelFilePath)).graph;
  const keys = kernelsOf(await read(path)).map(({ key }) => key);
  const counts = (op, pattern) => [
    node.filter(({ opType }) => op.test(opType)).length,
    keys.filter((key) => pattern.test(key)).length,
  ];
  expect(counts(/^SkipLayerNormalization/, / & LayerNormalization/)).toEqual([skips, skips]);
  expect(counts(/^LayerNormalization/, /^LayerNormalization/)).toEqual([4 - skips, 4 - skips]);
  expect(counts(/^FusedMatMul/, /^MatMul.* & Mul.* & Mul/)).toEqual([2, 2]);
  expect(counts(/Gelu/, /^MatMul\S*Erf/)).toEqual([2, 2]);
  expect(counts(/^Mul/, /^Mul/)).toEqual([0, 0]);
});

test('a table that has the parts of a fused kernel, as older ones do, answers with their sum', async () => {
  const network = await read(encoderFile(SMALL));
  const parts = kernelsOf(network).flatMap(({ key }) => partsOf(key));
  const table = {
    ...readTable(packagePath('latency-tables/cpu-common.json')),
    calibrations: [],
    kernels: Object.fromEntries(parts.map((key) => [key, { latencyMs: 1 }])),
  };
  const { latencyMs, overheadMs, kernels } = predict(table, network);
  expect(kernels.length).toBe(parts.length - 8);
  expect(new Set(kernels.map(({ source }) => source))).toEqual(new Set(['measured']));
  expect(latencyMs - overheadMs).toBeCloseTo(parts.length);
});

test('a search knows the key that a fused kernel has once channels are cut', async () => {
  const { graph } = await importModel(encoderFile({ ...SMALL, batch: 'n' }), []);
  const channels = channelsOf(graph);
  const masks = channels.groups.map(({ size }) => range(size / 2));
  const fusedKeys = (keys) => keys.filter((key) => partsOf(key).length > 1);
  const [whole, cut] = [graph, deriveGraph(graph, {}, masks)].map((each) =>
    fusedKeys(kernelsOf(each).map(({ key }) => key)),
  );
  const widths = widthsOf(masks);
  expect(cut).toHaveLength(whole.length);
  expect(cut).not.toEqual(whole);
  expect(fusedKeys(kernelsOf(graph).map((kernel) => keyAt(kernel, channels, widths, 17)))).toEqual(cut);
});

test.each([
  [
    'MatMul+Add(const-row)+Gelu',
    'MatMul+Add(const-row)+Div(const-scalar)+Erf+Add(const-scalar)+Mul(own)+Mul(const-scalar)',
    'in=64x96 out=384',
  ],
  [
    'LayerNormalization',
    'ReduceMean+Sub(own)+Pow(const-scalar)+ReduceMean+Add(const-scalar)+Sqrt+Div(own)+Mul(const-row)+Add(const-row)',
    'in=64x96 to=1x64x96',
  ],
])('%s is interpolated alike in both spellings', (op, spelling, fields) => {
  expect(featuresOf(`${op} ${fields}`, 8)).toBeDefined();
  expect(featuresOf(`${spelling} ${fields}`, 8)).toEqual(featuresOf(`${op} ${fields}`, 8));
});

test('the runtime takes a probe of each family in the survey', async () => {
  const kindOf = ({ key }) => [featuresOf(key, 8).family, partsOf(key).length].join();
  const kernels = distinctBy(
    survey.candidates.toSorted((a, b) => workOf(a) - workOf(b)),
    kindOf,
  );
  expect(kernels.length).toBeGreaterThan(35);
  await withTarget(loadProfile('cpu'), async (target) => {
    for (const { model, twin } of kernels.map((kernel) => kernelTrial(kernel)))
      await withLoaded(target, [model, twin], async () => {});
  });
});

describe('on a simulated device, the survey predicts', () => {
  let predictor;
  beforeAll(async () => {
    const common = commonSurvey(1);
    const candidates = common.candidates.filter(({ key }) => featuresOf(key, 8).family === 'view');
    const surveys = [{ ...common, candidates, count: 20 }, survey];
    predictor = new Predictor(
      await simulatedTable([], simulatedTarget(undefined, DEVICES.modern), { surveys }),
    );
  });

  test.each([
    ['a short sentence', () => encoderFile({ length: 9, width: 384, heads: 12 })],
    ['a wide encoder', () => encoderFile({ length: 128, width: 768, heads: 12 })],
    ['a vision transformer', () => encoderFile({ length: 197, width: 192, heads: 3, isPreNorm: true })],
    ['a sequence far longer than any in it', () => encoderFile({ length: 3000, width: 256, heads: 4 })],
    ['a decoder of images', () => decoderFile({ channels: 96, side: 20 })],
  ])('%s', async (_, file) => {
    const path = file();
    const network = await read(path);
    const { latencyMs, missing } = predictor.predict(network);
    const trueMs = DEVICES.modern(shapedNodes({ source: readFileSync(path), inputs: network.inputs }));
    expect(missing).toEqual([]);
    expect(Math.abs(latencyMs / trueMs - 1)).toBeLessThan(0.05);
  });
});
