import { beforeAll, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { channelsOf, masksWithin } from '../../src/graph/channels.js';
import { derive } from '../../src/graph/derive.js';
import { headOf, upTo } from '../../src/graph/head.js';
import { randomMasks } from '../../src/graph/random-masks.js';
import { inferShapes } from '../../src/graph/shapes.js';
import { Trunks } from '../../src/graph/trunks.js';
import { Finalists } from '../../src/methods/pretrained/finalists.js';
import { importModel } from '../../src/runtime/import.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { Teacher } from '../../src/train/teacher.js';
import { expectClose } from '../helpers/compare.js';
import { fixture } from '../helpers/files.js';
import { residualModel } from '../helpers/pretrained.js';

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

const trunks = new Trunks(residualModel());

function outputsOf(model, side) {
  const teacher = new Teacher(model);
  const outputs = teacher.outputs([
    { shape: [2, side, side, 3], values: new Random('image').floats(6 * side * side) },
  ]);
  teacher.dispose();
  return outputs.map(({ values }) => values);
}

test('an exit ends a block, and none lies inside a branch or near the input', () => {
  expect(trunks.exits.at(-1)).toBe('Flatten');
  const inner = trunks.exits.slice(0, -1).map((exit) => exit.replace('/Relu', ''));
  expect(inner).toEqual(expect.arrayContaining(['block10', 'block11', 'block20']));
  expect(inner.filter((name) => !/^(block\d\d|down[12])$/.test(name))).toEqual([]);
  expect(inner).not.toContain('block21');
});

test('the resolutions go down to 32 px', () => {
  expect(trunks.sizes.map((size) => size?.[0])).toEqual([undefined, 56, 48, 40, 32]);
});

test('a vision transformer has exits between its blocks, with a head on its tokens', async () => {
  const vit = new Trunks(await importModel(fixture('timm/vit.onnx')));
  expect(vit.exits.length).toBeGreaterThan(1);
  const { graph } = vit.at({ exit: vit.exits[0] }, 5);
  expect(inferShapes(graph)(vit.exits[0])).toHaveLength(3);
  expect(inferShapes(graph)(graph.outputs[0])).toEqual([1, 5]);
});

test('one pass gives the features that the head of each exit reads', () => {
  const size = [40, 40];
  const all = outputsOf(trunks.featuresAt(size), 40);
  trunks.exits.forEach((exit, at) => {
    const model = trunks.at({ size, exit }, 3);
    expectClose(all[at], outputsOf(upTo(model, headOf(model.graph).layer.inputs[0]), 40)[0], 1e-5);
  });
});

test('two cuts in a row keep what one cut to the composed masks keeps', () => {
  const whole = trunks.at(trunks.whole, 3);
  for (const seed of range(6)) {
    const outer = randomMasks(whole.graph, {}, new Random('outer', seed), 2);
    const member = derive(whole.graph, whole.weights, {}, outer);
    const inner = channelsOf(member.graph).groups.map(({ size }) =>
      range(size).filter((gate) => gate % 3 !== 1),
    );
    const twice = derive(member.graph, member.weights, {}, inner);
    const once = derive(whole.graph, whole.weights, {}, masksWithin(whole.graph, outer, member.graph, inner));
    expectClose(outputsOf(once, 64)[0], outputsOf(twice, 64)[0], 1e-4);
  }
});

test('a supernet of finalists computes each of them, and gives back its weights and gates', () => {
  const places = [
    { size: [48, 48], exit: trunks.exits[1] },
    { size: [48, 48], exit: trunks.exits.at(-1) },
    { size: [32, 32], exit: trunks.exits[2] },
  ];
  const finalists = new Finalists(places.map((place) => ({ place, ...trunks.at(place, 3) })));
  const joint = channelsOf(finalists.graph);
  const gates = Float32Array.from(range(joint.count));
  const taken = finalists.members.flatMap((member, option) => {
    const own = derive(finalists.graph, finalists.weights, { trunk: option });
    if (option < 2) expectClose(outputsOf(own, 48)[0], outputsOf(member, 48)[0], 1e-5);
    else expect(own.graph.nodes[0].op).toBe('Resize');
    expect(finalists.weightsOf(option, finalists.weights)).toEqual(member.weights);
    return [...finalists.gatesOf(option, gates)];
  });
  expect(taken.sort((a, b) => a - b)).toEqual([...gates]);
});

test('finalists of a model with free sizes may have its own size and a smaller one', () => {
  const { graph, weights } = residualModel();
  const signature = { image: ['batch', 3, 'height', 'width'], logits: ['batch', 7] };
  const free = new Trunks({ graph: { ...graph, signature }, weights });
  const places = [{ exit: free.exits[1] }, { ...free.whole, size: [32, 32] }];
  const finalists = new Finalists(places.map((place) => ({ place, ...free.at(place, 3) })));
  expect(outputsOf(derive(finalists.graph, finalists.weights, { trunk: 1 }), 64)[0]).toHaveLength(6);
});
