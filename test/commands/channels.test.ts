import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { showChannels } from '../../src/cli/show-channels.js';
import { writeArchitecture } from '../../src/graph/architecture.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { deriveGraph } from '../../src/graph/derive.js';
import { initialWeights } from '../../src/graph/weights.js';
import { exportOnnx } from '../../src/onnx/write.js';
import { blockedLines, describeChannels } from '../../src/commands/channels.js';
import { buildArchitecture } from '../../src/spaces/registry.js';
import { floats, input, modelFile, node } from '../helpers/onnx-models.js';
import { scratch } from '../helpers/files.js';

function network() {
  const b = new GraphBuilder('net');
  const conv = (name, x, channels, groups = 1) => b.scope(name, () => b.conv(x, { channels, groups }));
  const x = conv('stem', b.input('x', [3, 4, 4]), 4);
  const sum = b.op('Add', [x, conv('project', conv('expand', x, 6), 4, 2)], {});
  const shares = b.op('Softmax', [conv('scores', sum, 5)], { axis: 1 });
  return deriveGraph(b.build({ y: conv('out', shares, 2) }));
}

test.each(['net.onnx', 'architecture.json'])('the groups of %s are printed', async (file) => {
  const [graph, model] = [network(), scratch(file)];
  if (file.endsWith('.json')) writeArchitecture(model, { choices: {}, graph });
  else writeFileSync(model, exportOnnx({ graph, weights: initialWeights(graph, 0) }));
  expect(showChannels(await describeChannels({ model })).split('\n')).toEqual([
    `${model}: 2 channel groups, 5 gates, 1,248 MACs`,
    '',
    'stem/Conv: 4 channels in steps of 2, stays open',
    // 16 positions of 3x4, 4x6, 3x4 and 4x5 weights, among those and 5x2.
    '  costs       87.2% of the MACs',
    '  written by  stem/Conv, project/Conv',
    '  read by     expand/Conv, scores/Conv',
    'expand/Conv: 6 channels in steps of 2, may close',
    '  costs       46.2% of the MACs',
    '  written by  expand/Conv',
    '  read by     project/Conv',
    '',
    'These channels stay whole:',
    '  x (3): they are an input of the model',
    '  scores/Conv (5): Softmax node "Softmax" normalises across them',
    '  out/Conv (2): they reach the output "y"',
  ]);
});

test('says why prune would refuse a model, and counts its MACs all the same', async () => {
  const nodes = [node('MatMul x w > a'), node('NonZero a > y')];
  const model = modelFile({ inputs: [input('x', [1, 4])], nodes, weights: { w: floats(4, 3) } });
  const summary = await describeChannels({ model });
  expect(summary.macs).toBe(12);
  expect(showChannels(summary)).toMatch(
    /would refuse this model:\n {2}The size of what "y" gives depends on the data.*\n {2}It has no channels/,
  );
});

test("with a table, gives each group's share of the time", async () => {
  const { groups } = await describeChannels({ model: 'mbconv', table: 'latency-tables/cpu-mbconv.json' });
  expect(groups.every(({ timeShare }) => timeShare > 0 && timeShare < 1)).toBe(true);
  expect(groups.map(({ timeShare }) => timeShare)).not.toEqual(groups.map(({ macsShare }) => macsShare));
});

test('in a space, only the inside of a residual block may close', async () => {
  const { groups, whole } = await describeChannels({ model: 'mobilenet', classes: 7 });
  const blocks = groups.filter(({ mayClose }) => mayClose).map(({ name }) => name.replace(/\/k.e./, ''));
  expect(blocks).toHaveLength(36);
  expect([...new Set(blocks)]).toEqual([2, 3, 5, 6, 8, 9].map((block) => `block${block}/expand/Conv`));
  expect(whole.map(({ size }) => size)).toEqual([1, 7]);
});

test('blocked channels are reported, but not those of inputs and outputs', () => {
  expect(blockedLines(buildArchitecture('reference-28'))).toEqual([]);
  expect(blockedLines(network())).toEqual([
    '5 channels stay whole. "trimtab channels" lists every group.',
    '  scores/Conv (5): Softmax node "Softmax" normalises across them',
  ]);
});

test.each([
  [{ model: 'nothing' }, 'Unknown model "nothing"'],
  [{ model: 'mbconv', shape: 'input=1x1x8x8' }, '--shape is for the free dimensions of an .onnx file'],
  [{ model: 'net.onnx', classes: 3 }, '--classes is for a space'],
])('%j is refused', (options, message) => expect(describeChannels(options)).rejects.toThrow(message));
