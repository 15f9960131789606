/** Every space on signals and with dense outputs, and the autoencoder. */
import { beforeAll, describe, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { assign, derive, deriveGraph, randomAssignment } from '../../src/graph/derive.js';
import { randomMasks } from '../../src/graph/random-masks.js';
import { countMacs, inferShapes } from '../../src/graph/shapes.js';
import { InputError } from '../../src/index.js';
import { kernelsOf, listKernels, spaceKernelsOf } from '../../src/latency/kernels.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { withLoaded } from '../../src/runtime/rounds.js';
import { runnableModel } from '../../src/runtime/runnable.js';
import { withTarget } from '../../src/runtime/target.js';
import { costAt, countedCost, fullWidths, isOnPath, pathCosts } from '../../src/search/cost.js';
import { supernetWeights } from '../../src/search/initialise.js';
import { STRATEGIES } from '../../src/search/registry.js';
import { enlarged } from '../../src/spaces/heads.js';
import { loadSpace } from '../../src/spaces/load.js';
import { buildSpace, plainMember } from '../../src/spaces/registry.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { expectClose } from '../helpers/compare.js';
import { maskedWeights, outputsOf, randomInput } from '../helpers/masked.js';
import { scrambledWeights } from '../helpers/models.js';

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

const OWN = 'test/fixtures/v3/space.yaml';
const signal = { input: [2, 37], classes: 3 };
const CASES = [
  ['autoencoder', { input: [3, 13, 22], classes: 3, dense: true }],
  ['autoencoder', { ...signal, dense: true }],
  ['mbconv', { input: [1, 13, 18], classes: 5, dense: true }],
  ['mbconv', { ...signal, dense: true }],
  ['mbconv', { ...signal, classes: 1, regression: true }],
  ['scalable', { input: [3, 60, 71], classes: 4 }],
  ['scalable', { ...signal, dense: true }],
  ['fbnet', { input: [1, 9, 12], classes: 2, dense: true }],
  ['one-shot', { ...signal, dense: true }],
  ['pdas-cell', { input: [1, 9, 12], classes: 6, dense: true }],
  [OWN, { ...signal, dense: true }],
  [OWN, { input: [3, 15, 16], classes: 6, dense: true }],
];

describe.each(CASES)('%s for %j', (name, problem) => {
  let space;
  beforeAll(async () => void (space = buildSpace(await loadSpace(name), problem)));

  test('has the output that the problem asks for, and finite starting weights', () => {
    expect(space.outputs).toEqual([problem.dense || problem.regression ? 'output' : 'logits']);
    const positions = problem.dense ? problem.input.slice(1) : [];
    expect(inferShapes(space)(space.outputs[0])).toEqual([1, problem.classes, ...positions]);
    const weights = supernetWeights(space, 0);
    const input = randomInput(space, new Random(0));
    const [values] = outputsOf(space, weights, input, randomAssignment(space, new Random(0)));
    expect(values.every(Number.isFinite) && new Set(values).size > 1).toBe(true);
  });

  test('masked supernet = derived network = ONNX Runtime', () =>
    withTarget(loadProfile('cpu'), async (target) => {
      const weights = scrambledWeights(space, 1);
      for (const seed of range(3)) {
        const random = new Random('members', seed);
        const [assignment, input] = [randomAssignment(space, random), randomInput(space, random)];
        const masks = seed > 0 ? randomMasks(space, assignment, random, 1) : undefined;
        const [values] = outputsOf(
          space,
          masks ? maskedWeights(space, weights, masks) : weights,
          input,
          assignment,
        );
        const model = derive(space, weights, assignment, masks);
        expectClose(outputsOf(model.graph, model.weights, input)[0], values);
        const results = await withLoaded(target, [runnableModel(model)], ([id]) => target.run(id, { input }));
        expectClose(results[space.outputs[0]], values);
      }
    }));

  test('a search prices the kernels and the MACs of the derived network', () => {
    const all = spaceKernelsOf(space);
    const macs = pathCosts(space, countedCost(space, 'macs'), (term) => term.at(fullWidths(space)));
    const random = new Random('priced');
    for (const assignment of range(space.decisions.length > 0 ? 20 : 1).map(() =>
      randomAssignment(space, random),
    )) {
      const taken = space.decisions.map((decision) => assignment[decision.name]);
      const priced = listKernels({
        fixed: all.fixed,
        options: all.options.map((row, decision) => [row[taken[decision]]]),
        wired: all.wired.filter((each) => isOnPath(each, space, assignment)),
      });
      const network = deriveGraph(space, assignment);
      const keys = (kernels) => kernels.map(({ key }) => key).sort();
      expect(keys(priced)).toEqual(keys(kernelsOf(network)));
      expect(costAt(macs, taken)).toBeCloseTo(countMacs(network), 3);
    }
  });
});

describe('the autoencoder', () => {
  const space = buildSpace('autoencoder');
  const layersOf = (network) =>
    network.nodes.flatMap(({ op, name, inputs, attributes }) =>
      op === 'Conv' ? { name, kernel: network.weights[inputs[1]][2], stride: attributes.strides[0] } : [],
    );

  test('mirrors its encoder, where each layer either halves the map or has a skip connection', () => {
    const random = new Random('mirror');
    const depths = new Set();
    for (const assignment of range(30).map(() => randomAssignment(space, random))) {
      const network = deriveGraph(space, assignment);
      const layers = layersOf(network).slice(0, -1);
      const [encoder, decoder] = [layers.slice(0, layers.length / 2), layers.slice(layers.length / 2)];
      expect(decoder.toReversed().map(({ name, kernel }) => [name, kernel])).toEqual(
        encoder.map(({ name, kernel }) => [name.replace('encoder', 'decoder'), kernel]),
      );
      const halvings = encoder.filter(({ stride }) => stride === 2).length;
      const count = (op) => network.nodes.filter((node) => node.op === op).length;
      expect([count('Resize'), count('Add')]).toEqual([halvings, encoder.length - halvings]);
      for (const { name, inputs } of network.nodes.filter(({ op }) => op === 'Add'))
        expect(inputs[1]).toBe(name.replace('decoder', 'encoder').replace('Add', 'Relu'));
      depths.add(halvings);
    }
    expect([...depths].sort()).toEqual([1, 2, 3]);
  });

  test('has a plain member of 3x3 layers, and a least one of two pairs', () => {
    const plain = layersOf(deriveGraph(space, plainMember('autoencoder').assignment));
    expect(plain.map(({ kernel }) => kernel)).toEqual(new Array(23).fill(3));
    const least = assign(space, (_, options) => Math.max(0, options.indexOf('none')));
    expect(layersOf(deriveGraph(space, least)).map(({ kernel }) => kernel)).toEqual([1, 1, 1, 1, 3]);
  });

  test('leaves arm the largest kernel of each layer, and its skip', () => {
    const options = STRATEGIES.arm.narrowed(space).decisions.map((each) => each.options.join());
    expect([...new Set(options)].sort()).toEqual(['k5', 'k5,none', 'used,none']);
  });

  test('gives back the channels of its input, unless told otherwise', () => {
    expect(inferShapes(buildSpace('autoencoder', { input: [3, 1, 1] }))('output')).toEqual([1, 3, 1, 1]);
  });

  test('refuses a problem that is not dense, and names another space', () => {
    const build = () => buildSpace('autoencoder', { dense: false });
    expect(build).toThrow(InputError);
    expect(build).toThrow(/--task inpainting.*--space mbconv/);
  });
});

test('a cell space refuses signals, and names others', () => {
  expect(() => buildSpace('cell', signal)).toThrow(/is for images.*--space mbconv/);
});

test('a map is enlarged to exactly the length that it was halved from', () => {
  const b = new GraphBuilder('lengths');
  for (const length of [...range(3000).slice(2), 100_001, 1_048_575]) {
    for (const stride of [2, 8]) {
      const [x, like] = [Math.ceil(length / stride), length].map((size) => ({
        name: 'x',
        shape: [1, 1, size],
      }));
      expect(enlarged(b, x, like, 'nearest').shape).toEqual(like.shape);
    }
  }
});
