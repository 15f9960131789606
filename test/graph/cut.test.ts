import { beforeAll, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { channelsOf, widthsOf, type Masks } from '../../src/graph/channels.js';
import { derive, deriveGraph, randomAssignment } from '../../src/graph/derive.js';
import { liveOps, networkSchema, type Assignment, type Graph, type Network } from '../../src/graph/ir.js';
import { inferShapes } from '../../src/graph/shapes.js';
import { allowed, survivors } from '../../src/graph/survivors.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { withLoaded } from '../../src/runtime/rounds.js';
import { runnableModel } from '../../src/runtime/runnable.js';
import { withTarget, type Target } from '../../src/runtime/target.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { expectClose } from '../helpers/compare.js';
import { maskedWeights, outputsOf, randomInput } from '../helpers/masked.js';
import { scrambledWeights } from '../helpers/models.js';
import { randomGraph } from '../helpers/random-graphs.js';

const SEEDS = Number(process.env.TRIMTAB_SEEDS ?? 200);

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

function drawMasks(graph: Graph, random: Random, closing: number): Masks {
  return channelsOf(graph).groups.map(({ size }) => {
    if (random.uniform() < closing) return [];
    const kept = random.shuffled(range(size)).slice(0, 1 + random.below(size));
    return kept.sort((a, b) => a - b);
  });
}

function expectFewestReopened(graph: Graph, assignment: Assignment, wanted: Masks, masks: Masks) {
  masks.forEach((kept, group) => {
    if (kept.length === 0 || wanted[group].length > 0) return expect(kept).toEqual(wanted[group]);
    expect(kept).toEqual([0]);
    expect(survivors(graph, assignment, widthsOf(masks).with(group, 0))).toBeUndefined();
  });
}

/** What a cost model is told about the cut network is what `derive` builds. */
function expectForeseen(graph: Graph, assignment: Assignment, masks: Masks, network: Network) {
  const [channels, widths, shapeOf] = [channelsOf(graph), widthsOf(masks), inferShapes(network)];
  const left = survivors(graph, assignment, widths)!;
  const nodes = liveOps(graph, assignment).filter(({ outputs }) => left.has(outputs[0]));
  expect(
    network.nodes.map(({ name, attributes, outputs }) => [name, attributes, shapeOf(outputs[0])]),
  ).toEqual(
    nodes.map((node) => [
      node.name,
      channels.nodeAt(node, widths).attributes,
      channels.shapeAt(node.outputs[0], widths),
    ]),
  );
  for (const name of Object.keys(network.weights).filter((name) => name in graph.weights)) {
    expect(network.weights[name]).toEqual(channels.shapeAt(name, widths));
  }
  const fractions = widths.map((width) => Math.sign(width) / 3);
  expect(survivors(graph, assignment, fractions)).toEqual(left);
}

async function expectInvariant(target: Target, graph: Graph, random: Random, closing: number) {
  const weights = scrambledWeights(graph, random.below(1000));
  const before = structuredClone(weights);
  const assignment = randomAssignment(graph, random);
  const wanted = drawMasks(graph, random, closing);
  const masks = allowed(graph, assignment, wanted);
  const model = derive(graph, weights, assignment, masks);
  expect([...before].every(([name, values]) => values.every((x, at) => x === weights.get(name)![at]))).toBe(
    true,
  );
  expect(networkSchema.parse(deriveGraph(graph, assignment, masks))).toEqual(model.graph);
  expectFewestReopened(graph, assignment, wanted, masks);
  expectForeseen(graph, assignment, masks, model.graph);

  const input = randomInput(graph, random);
  const masked = outputsOf(graph, maskedWeights(graph, weights, masks), input, assignment);
  const derived = outputsOf(model.graph, model.weights, input);
  const runnable = runnableModel(model, input.shape[0]);
  const exported = await withLoaded(target, [runnable], ([id]) => target.run(id, { input }));
  graph.outputs.forEach((name, index) => {
    expectClose(derived[index], masked[index], 1e-4, 'the derived network');
    expectClose(exported[name], masked[index], 1e-4, 'the export');
  });
  return { assignment, wanted, masks, network: model.graph };
}

function casesOf(graph: Graph, { assignment, wanted, masks, network }): Record<string, boolean> {
  const has = (accepts: (node, filter: number[], whole: readonly number[]) => boolean) =>
    network.nodes.some((node) =>
      accepts(node, network.weights[node.inputs[1]], graph.weights[node.inputs[1]]),
    );
  const conv = (accepts) =>
    has((node, ...shapes) => node.op === 'Conv' && accepts(node.attributes.group, ...shapes));
  const isNew = (name: string) => name in network.weights && !(name in graph.weights);
  const names = new Set(network.nodes.map(({ name }) => name));
  const read = new Set(network.nodes.flatMap(({ inputs }) => inputs));
  // Such an op was absorbed, not dead: one of its inputs is still there, and so is the op after it.
  const bypassed = (op: string) =>
    liveOps(graph, assignment).some(
      (node) =>
        node.op === op &&
        !names.has(node.name) &&
        node.inputs.some((input) => read.has(input)) &&
        liveOps(graph, assignment).some(
          (next) => names.has(next.name) && next.inputs.includes(node.outputs[0]),
        ),
    );
  return {
    'one dimension': graph.inputs[0].shape.length === 3,
    'two dimensions': graph.inputs[0].shape.length === 4,
    'a single input channel': graph.inputs[0].shape[1] === 1,
    'a single output channel': inferShapes(network)('y')[1] === 1,
    'two outputs': graph.outputs.length === 2,
    'a skipped choice': graph.decisions.some(({ name, options }) => options[assignment[name]] === 'skip'),
    'a cut batch norm': has((node, cut, whole) => node.op === 'BatchNormalization' && cut[0] < whole[0]),
    'an odd depthwise width': conv(
      (group, cut, whole) => group > 1 && group % 2 && cut[0] < whole[0] && whole[1] === 1,
    ),
    'a depthwise convolution cut to one channel': has(
      (node) =>
        node.attributes.group === 1 &&
        liveOps(graph, assignment).some(
          (old) => old.name === node.name && old.op === 'Conv' && old.attributes.group > 1,
        ),
    ),
    'a cut grouped convolution': conv((group, cut, whole) => group > 1 && cut[1] < whole[1]),
    'all gates closed': wanted.length > 0 && wanted.every((kept) => kept.length === 0),
    'a reopened group': masks.some((kept, group) => kept.length > wanted[group].length),
    'a new bias': has((node) => isNew(node.inputs[2])),
    'a new operand': has((node) => node.inputs.length === 2 && node.inputs.some(isNew)),
    'an absorbed Add': bypassed('Add'),
    'an absorbed Mul': bypassed('Mul'),
    'a vanished Concat': bypassed('Concat'),
  };
}

test('masked = derived = ONNX Runtime, for random graphs and masks', () =>
  withTarget(loadProfile('cpu'), async (target) => {
    const seen = new Map<string, boolean>();
    const note = (name: string, occurred: boolean) => seen.set(name, seen.get(name) || occurred);
    for (const seed of range(SEEDS)) {
      const random = new Random('cut', seed);
      const { graph, patterns, known } = randomGraph(random);
      const cut = await expectInvariant(target, graph, random, [0, 0.2, 0.4, 0.6, 1][seed % 5]).catch(
        (cause) => {
          throw new Error(`Seed ${seed} fails: ${cause.message}`, { cause });
        },
      );
      for (const [name, occurred] of Object.entries(casesOf(graph, cut))) note(name, occurred);
      for (const name of [...known, 'flatten']) note(name, false);
      const left = new Set([...cut.network.nodes.map(({ name }) => name), ...Object.keys(cut.assignment)]);
      for (const [value, pattern] of patterns) note(pattern, left.has(value));
    }
    expect([...seen.keys()].filter((name) => !seen.get(name))).toEqual([]);
  }));

test.each(['mbconv', 'one-shot', 'fbnet'])('masked = derived = ONNX Runtime, for the space %s', (name) =>
  withTarget(loadProfile('cpu'), async (target) => {
    const graph = buildSpace(name, { input: [1, 12, 12], classes: 3 });
    for (const closing of [0.3, 1]) await expectInvariant(target, graph, new Random(name, closing), closing);
  }),
);
