import { describe, expect, test } from 'vitest';
import { deriveGraph, describeAssignment } from '../../src/graph/derive.js';
import { countMacs, inferShapes } from '../../src/graph/shapes.js';
import { buildSpace, plainMember, randomArchitecture, randomWidths } from '../../src/spaces/registry.js';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';

const IMAGENET = { input: [3, 224, 224], classes: 1000 };
const convolutions = (graph) => graph.nodes.filter(({ op }) => op === 'Conv');
const scopesOf = (graph, pattern) => new Set(graph.nodes.flatMap(({ name }) => name.match(pattern) ?? []));

describe.each(['one-shot', 'fbnet'])('%s', (name) => {
  test.each([[[1, 28, 28]], [[3, 32, 32]], [[3, 64, 64]]])(
    'has no choices, and 10 to 16 M MACs at %j',
    (input) => {
      const space = buildSpace(name, { input });
      expect(space.decisions).toEqual([]);
      expect(countMacs(space)).toBeGreaterThan(10e6);
      expect(countMacs(space)).toBeLessThan(16e6);
    },
  );

  test.each([[[1, 1, 1]], [[2, 9, 5]], [[3, 100, 30]], [[3, 131, 157]]])(
    'takes %j, at odd widths too',
    (input) => {
      const space = buildSpace(name, { input, classes: 3, widen: randomWidths(new Random(0), 1) });
      expect(inferShapes(space)('logits')).toEqual([1, 3]);
    },
  );

  test('widens every layer', () => {
    const space = buildSpace(name, { widen: () => 7 });
    expect(new Set(convolutions(space).map(({ inputs }) => space.weights[inputs[1]][0]))).toEqual(
      new Set([7]),
    );
  });

  test('has random members that differ in operators and widths, by the seed alone', () => {
    const draw = (seed) => randomArchitecture(name, {}, new Random(seed)).network;
    const members = range(6).map(draw);
    expect(new Set(members.map((member) => convolutions(member).length)).size).toBeGreaterThan(1);
    expect(new Set(members.map(countMacs)).size).toBe(6);
    expect(Math.max(...members.map(countMacs))).toBeLessThanOrEqual(countMacs(buildSpace(name)));
    expect(draw(0)).toEqual(members[0]);
  });
});

test('at 224 px, one-shot has 8 cells of 4 blocks and fbnet 22 blocks, and both end at 7 px', () => {
  const [oneShot, fbnet] = ['one-shot', 'fbnet'].map((name) => buildSpace(name, IMAGENET));
  expect(scopesOf(oneShot, /^cell\d+\/block\d+/).size).toBe(32);
  expect(scopesOf(fbnet, /^block\d+/).size).toBe(22);
  for (const space of [oneShot, fbnet]) expect(inferShapes(space)('head/Conv').slice(2)).toEqual([7, 7]);
});

test("a block of one-shot reads its cell's input and all blocks before it, and merges five operators", () => {
  const { weights } = buildSpace('one-shot');
  expect(range(3).map((block) => weights[`cell2/block${block + 1}/enter/filter`][1])).toEqual([32, 64, 96]);
  expect(weights['cell2/block1/merge/filter']).toEqual([32, 5 * 32, 1, 1]);
});

describe('the plain member', () => {
  test.each([
    ['mbconv', ['strided', 'k3e6']],
    ['mobilenet', ['k3e6']],
    ['proxyless', ['k3e6']],
  ])('of %s is %j throughout', (name, options) => {
    const { assignment, closed } = plainMember(name, {});
    const choices = Object.values(describeAssignment(buildSpace(name), assignment));
    expect([new Set(choices), closed]).toEqual([new Set(options), []]);
  });

  test.each([
    ['one-shot', 8, 4],
    ['fbnet', 7, 1],
  ])('of %s is left with 3x3 and 1x1 convolutions', (name, blocks, closedInABlock) => {
    const { assignment, closed } = plainMember(name, {});
    expect(closed).toHaveLength(blocks * closedInABlock);
    const { nodes, weights } = deriveGraph(buildSpace(name), assignment);
    const open = nodes.filter((node) => !closed.some((prefix) => node.name.startsWith(prefix)));
    const kernels = convolutions({ nodes: open }).map(({ inputs }) => weights[inputs[1]].slice(2).join('x'));
    expect(new Set(kernels)).toEqual(new Set(['3x3', '1x1']));
    expect(open.some(({ op }) => op === 'MaxPool')).toBe(false);
  });
});
