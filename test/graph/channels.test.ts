import { describe, expect, test, vi } from 'vitest';
import { GraphBuilder, type Value } from '../../src/graph/builder.js';
import { channelsOf } from '../../src/graph/channels.js';
import { assign, derive, deriveGraph } from '../../src/graph/derive.js';
import type { Graph } from '../../src/graph/ir.js';
import { allowed, closableGroups, survivors } from '../../src/graph/survivors.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { expectClose } from '../helpers/compare.js';
import { outputsOf, randomInput } from '../helpers/masked.js';
import { scrambledWeights } from '../helpers/models.js';
import { randomGraph } from '../helpers/random-graphs.js';

type Layer = (name: string, x: Value, channels: number, options?: object) => Value;

/** A layer is a convolution and its batch norm. One named `out` ends every graph. */
function network(body: (b: GraphBuilder, layer: Layer, input: Value) => Value, channels = 3): Graph {
  const b = new GraphBuilder('net');
  const layer: Layer = (name, x, channels, options) =>
    b.scope(name, () => b.batchNorm(b.conv(x, { channels, ...options })));
  return b.build({ y: layer('out', body(b, layer, b.input('x', [channels, 4, 4])), 2) });
}

const sizesOf = (graph: Graph) => channelsOf(graph).groups.map(({ name, size }) => `${name} ${size}`);
const opsOf = ({ nodes }: Graph) => nodes.map(({ op }) => op.replace('BatchNormalization', 'Norm')).join(' ');
const blockedOf = (graph: Graph) => channelsOf(graph).whole.filter(({ isBlocked }) => isBlocked);

/** Checks a cut against the whole graph with the given input positions of the given weights set to 0. */
function expectCut(graph: Graph, masks: number[][], zeroed: Record<string, number[]>) {
  const weights = scrambledWeights(graph, 1);
  const model = derive(graph, weights, {}, masks);
  const masked = new Map(weights);
  for (const [name, columns] of Object.entries(zeroed)) {
    const [, width, height = 1, depth = 1] = graph.weights[name];
    const isZeroed = (at: number) => columns.includes(Math.floor(at / height / depth) % width);
    masked.set(
      name,
      weights.get(name)!.map((value, at) => (isZeroed(at) ? 0 : value)),
    );
  }
  const input = randomInput(graph, new Random(1));
  expectClose(outputsOf(model.graph, model.weights, input)[0], outputsOf(graph, masked, input)[0]);
  return model.graph;
}

describe('channel groups', () => {
  test('a residual add ties its sides, and a depthwise convolution its input and output', () => {
    const graph = network((b, layer, input) => {
      const x = layer('stem', input, 4);
      const filtered = layer('depthwise', layer('expand', x, 5), 10, { groups: 5, kernel: 3 });
      return b.op('Add', [x, layer('project', filtered, 4)], {});
    });
    expect(channelsOf(graph).groups).toMatchObject([
      { name: 'stem/Conv', size: 4, offset: 0, writers: ['stem/Conv', 'project/Conv'] },
      { name: 'expand/Conv', size: 5, offset: 4, readers: ['project/Conv'] },
    ]);
    expect(channelsOf(graph).whole).toEqual([
      { name: 'x', size: 3, reason: 'they are an input of the model', isBlocked: false },
      { name: 'out/Conv', size: 2, reason: 'they reach the output "y"', isBlocked: false },
    ]);
    const masks = [
      [0, 3],
      [1, 2, 4],
    ];
    const zeroed = { 'expand/filter': [1, 2], 'out/filter': [1, 2], 'project/filter': [0, 1, 6, 7] };
    expect(expectCut(graph, masks, zeroed).weights['depthwise/filter']).toEqual([6, 1, 3, 3]);
    expect(channelsOf(graph).shapeAt('project/filter', [1.5, 2.25])).toEqual([1.5, 4.5, 1, 1]);
  });

  test('a dense convolution of one input channel is not depthwise', () => {
    expect(sizesOf(network((_, layer, x) => layer('stem', x, 4), 1))).toEqual(['stem/Conv 4']);
  });

  test('a grouped convolution loses the same positions from each of its groups', () => {
    const graph = network((_, layer, x) => layer('grouped', layer('stem', x, 6), 4, { groups: 2 }));
    expect(sizesOf(graph)).toEqual(['stem/Conv 3', 'grouped/Conv 2']);
    const cut = expectCut(graph, [[0, 2], [1]], { 'grouped/filter': [1], 'out/filter': [0, 2] });
    expect(cut.weights['grouped/filter']).toEqual([2, 2, 1, 1]);
  });

  test('a concat splits the layer that is added to it', () => {
    const graph = network((b, layer, x) => {
      const [plain, twice] = [layer('plain', x, 9), layer('twice', x, 2)];
      return b.op('Add', [plain, b.op('Concat', [twice, x, twice, layer('once', x, 2)], {})], {});
    });
    expect(sizesOf(graph)).toEqual(['plain/Conv[0:7] 2', 'plain/Conv[7:9] 2']);
    expect([...channelsOf(graph).gatesOf('out/filter', 1)!]).toEqual([0, 1, -1, -1, -1, 0, 1, 2, 3]);
    expect(expectCut(graph, [[1], []], { 'out/filter': [0, 5, 7, 8] }).weights['out/filter'][1]).toBe(5);
  });

  test('a channel of a flattened map is a run of features', () => {
    const b = new GraphBuilder('flat');
    const map = b.conv(b.input('x', [1, 4, 4]), { channels: 3, stride: 2 });
    const graph = b.build({ y: b.linear(b.op('Flatten', [map], {}), 2) });
    expect(expectCut(graph, [[0, 2]], { matrix: [4, 5, 6, 7] }).weights.matrix).toEqual([2, 8]);
  });

  test('the candidates of a choice share their result, but not what is inside them', () => {
    const { groups } = channelsOf(buildSpace('mobilenet'));
    // The stem, the head, three stages, and six expansions in each of nine blocks.
    expect(groups).toHaveLength(2 + 3 + 54);
    expect(groups.find(({ name }) => name === 'block1/k3e3/project/Conv')!.writers).toHaveLength(18);
  });

  test('the candidates of a choice may share a weight, and are then cut together', () => {
    const { groups, gatesOf } = channelsOf(buildSpace('mbconv'));
    expect(groups[0].writers.slice(0, 2)).toEqual(['stem/strided/Conv', 'stem/pooled/Conv']);
    expect(gatesOf('stem/filter', 0)).toEqual(gatesOf('block4/filter', 1));
  });

  test('a weight that one network reads twice ties what it meets, in a candidate or in two choices', () => {
    const spaceOf = (body) => {
      const b = new GraphBuilder('shared');
      const x = b.scope('stem', () => b.conv(b.input('input', [2, 3, 3]), { channels: 4 }));
      const filter = b.filter(x, { channels: 4 });
      const layer = (value) => b.conv(value, { channels: 4 }, filter);
      return b.build({ y: b.conv(body(b, layer, x), { channels: 2 }) });
    };
    for (const body of [
      (b, layer, x) => b.choice('a', { once: () => layer(x), twice: () => layer(layer(x)) }),
      (b, layer, x) =>
        ['a', 'b'].reduce((y, name) => b.choice(name, { on: () => layer(y), skip: () => y }), x),
    ])
      expect(sizesOf(spaceOf(body))).toEqual(['stem/Conv 4']);
  });

  test('channels around an op that cannot be cut stay whole, and the op is named', () => {
    const graph = network((b, layer, x) => {
      const half = b.op('Slice', [layer('sliced', x, 4)], { axis: 1, start: 0, end: 4, step: 2 });
      const sum = b.op('Add', [half, layer('added', x, 2)], {});
      return b.op('Mul', [layer('free', sum, 3), layer('single', x, 1)], {});
    });
    expect(sizesOf(graph)).toEqual(['free/Conv 3']);
    expect(blockedOf(graph).map(({ name, size, reason }) => `${name} ${size} ${reason}`)).toEqual([
      'sliced/Conv 4 Slice node "Slice" picks them by position',
      'added/Conv 2 Slice node "Slice" picks them by position',
      'single/Conv 1 Mul node "Mul" applies this one channel to all of its own',
    ]);
  });

  test('an op that only rearranges an output is not blamed', () => {
    const b = new GraphBuilder('head');
    const map = b.conv(b.input('x', [1, 4, 4]), { channels: 3 });
    expect(blockedOf(b.build({ y: b.op('Transpose', [map], { perm: [0, 2, 3, 1] }) }))).toEqual([]);
  });
});

describe('empty groups', () => {
  const residual = (entry: (b: GraphBuilder, x: Value) => Value) =>
    network((b, layer, input) => {
      const x = entry(b, layer('stem', input, 2));
      const branch = layer('project', b.relu6(layer('expand', x, 3)), 2, { kernel: 3 });
      return b.op('Add', [x, branch], {});
    });

  test('a residual branch leaves its constant in the batch norm of the other side', () => {
    const graph = residual((_, x) => x);
    expect(opsOf(expectCut(graph, [[0, 1], []], { 'project/filter': range(3) }))).toBe('Conv Norm Conv Norm');
  });

  test('or as an operand, where an activation is in the way', () => {
    const graph = residual((b, x) => b.op('Relu', [x], {}));
    const cut = expectCut(graph, [[0, 1], []], { 'project/filter': range(3) });
    expect(opsOf(cut)).toBe('Conv Norm Relu Add Conv Norm');
    expect(cut.weights['Add.constant']).toEqual([1, 2, 1, 1]);
  });

  test('a constant squeeze-excite gate goes into the next filter', () => {
    const graph = network((b, layer, input) => {
      const x = b.op('Relu', [layer('stem', input, 3)], {});
      const hidden = layer('squeeze', b.op('GlobalAveragePool', [x], {}), 2);
      return b.op('Mul', [x, b.op('Sigmoid', [layer('excite', hidden, 3)], {})], {});
    });
    const cut = expectCut(graph, [[0, 2], []], { 'excite/filter': [0, 1], 'out/filter': [1] });
    expect(opsOf(cut)).toBe('Conv Norm Relu Conv Norm');
  });

  test('a concat goes when one input is left', () => {
    const graph = network((b, layer, x) => b.op('Concat', [layer('a', x, 2), layer('b', x, 2)], {}));
    expect(opsOf(expectCut(graph, [[], [1]], { 'out/filter': [0, 1, 2] }))).toBe('Conv Norm Conv Norm');
    expect(allowed(graph, {}, [[], []])).toEqual([[0], []]);
  });

  test('a layer on the only path stays open', () => {
    const graph = residual((_, x) => x);
    expect(survivors(graph, {}, [0, 3])).toBeUndefined();
    expect(allowed(graph, {}, [[], []])).toEqual([[0], []]);
    expect(() => deriveGraph(graph, {}, [[], []])).toThrow('the group "stem/Conv" cannot be empty');
  });

  test.each([
    [1, true],
    [3, false],
  ])('a constant passes a convolution of kernel %i: %s', (kernel, passes) => {
    const graph = network((b, layer, x) =>
      b.op('Add', [x, layer('c', layer('b', layer('a', x, 2), 2), 3, { kernel })], {}),
    );
    expect(survivors(graph, {}, [0, 2]) !== undefined).toBe(passes);
    expect(survivors(graph, {}, [0, 0])).toBeDefined();
  });
});

describe('the groups that may close alone', () => {
  test('are those that a pass over the whole graph allows', () => {
    const answers = range(150).flatMap((seed) => {
      const space = randomGraph(new Random('closable', seed)).graph;
      const graph = deriveGraph(
        space,
        assign(space, () => 0),
      );
      const full = channelsOf(graph).groups.map(({ size }) => size);
      const wanted = full.map((_, group) => survivors(graph, {}, full.with(group, 0)) !== undefined);
      expect(closableGroups(graph, []), `seed ${seed}`).toEqual(wanted);
      return wanted;
    });
    expect(new Set(answers).size).toBe(2);
  });

  test.each([true, false])('take work in proportion to the length of a chain, residual: %s', (isResidual) => {
    const [short, long] = [40, 160].map((blocks) => {
      const graph = network((b, layer, input) =>
        range(blocks).reduce((x, at) => {
          const y = layer(`b${at}`, layer(`a${at}`, x, 2), 3);
          return isResidual ? b.op('Add', [x, y], {}) : y;
        }, input),
      );
      const looks = vi.spyOn(channelsOf(graph), 'shapeAt');
      expect(new Set(closableGroups(graph, []))).toEqual(new Set([isResidual]));
      return looks.mock.calls.length;
    });
    expect(long / short).toBeLessThan(4.1);
  });
});

test('masks that do not fit the groups are refused', () => {
  const graph = network((_, layer, x) => layer('stem', x, 4));
  expect(() => deriveGraph(graph, {}, [])).toThrow('net has 1 channel groups, but there are 0 masks');
  for (const mask of [[4], [1, 1], [2, 0], [-1]]) {
    expect(() => deriveGraph(graph, {}, [mask])).toThrow('"stem/Conv" must rise within 0 to 3');
  }
});

test('an output keeps its name where a choice passes an input through', () => {
  const b = new GraphBuilder('skip');
  const x = b.input('x', [2, 4, 4]);
  const graph = b.build({ y: b.choice('block', { skip: () => x, conv: () => b.conv(x, { channels: 2 }) }) });
  expect(deriveGraph(graph, { block: 0 }, []).nodes).toMatchObject([{ inputs: ['x'], outputs: ['y'] }]);
});
