import { describe, expect, test } from 'vitest';
import { GraphBuilder } from '../../src/graph/builder.js';
import { concernsOf, entropyOf } from '../../src/search/beliefs.js';
import { range } from '../../src/support/numbers.js';

test('the entropy is the mean over the decisions that have a choice, each as a share of its largest', () => {
  const choices = [[5, 5, 5], [0, -Infinity], [0, 0, -Infinity, -Infinity], [0]];
  expect(entropyOf({ choices })).toEqual({ choices: 0.5 });
  // A chance of 1 in 4 has 0.8113 bits.
  expect(entropyOf({ choices: [], gates: Float32Array.of(0, Math.log(3), -99) })).toEqual({ gates: 0.6038 });
});

describe('the concerns about a search', () => {
  const b = new GraphBuilder('blocks');
  const y = range(5).reduce(
    (x, at) => b.choice(`block${at}`, { skip: () => x, block: () => b.relu6(x) }),
    b.input('input', [1]),
  );
  const graph = b.build({ y });
  const beliefs = (leads, gate = 0) => ({
    choices: leads.map((lead) => [lead, 0]),
    gates: Float32Array.of(0, gate),
  });

  test.each([
    ['one choice and one gate moved', beliefs([0, 0, 0, 0, -0.05], 0.05), []],
    ['no choice moved', beliefs([0, 0, 0, 0, -0.03], 1), ['The choices never moved']],
    ['no gate moved', beliefs([0, 0, 0, 0, -1], 0.03), ['The gates never moved']],
    ['3 of 5 are skips', beliefs([1, 1, 1, -1, -1], 1), []],
    ['4 of 5 are skips', beliefs([1, 1, 1, 1, -1], 1), ['collapsed to skips, in 4 of the 5 choices']],
  ])('where %s', (_, end, expected) => {
    expect(concernsOf(graph, beliefs([0, 0, 0, 0, 0]), end)).toEqual(
      expected.map((text) => expect.stringContaining(text)),
    );
  });

  test('do not hold against it the skips that led from the start', () => {
    expect(concernsOf(graph, beliefs([1, 1, 1, 1, 1]), beliefs([2, 2, 2, 2, 2], 1))).toEqual([]);
  });
});
