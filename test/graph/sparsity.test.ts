import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { readArchitecture, writeArchitecture } from '../../src/graph/architecture.js';
import { applyWeightMasks, reshuffled, sparsityOf } from '../../src/graph/sparsity.js';
import { InputError } from '../../src/support/errors.js';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { fixture, saved, scratch } from '../helpers/files.js';

const STORED = fixture('v2/architecture.json');
/** Of a filter of 2x1x3x3, beside a dense matrix of 3x2. */
const MASK = Uint8Array.of(1, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 0, 0, 0, 0, 0, 1, 1);

test('reshuffling keeps the count of each layer, and makes every placement as likely', () => {
  const masks = new Map(
    Object.entries({ half: [1, 1, 0, 0], none: [0, 0], all: [1, 1, 1] }).map(([name, bits]) => [
      name,
      Uint8Array.from(bits),
    ]),
  );
  const random = new Random(0);
  const seen = {};
  for (const drawn of range(3000).map(() => reshuffled(masks, random))) {
    const key = [...drawn.values()].map((mask) => mask.join('')).join(' ');
    seen[key] = (seen[key] ?? 0) + 1;
  }
  expect(Object.keys(seen).sort()).toEqual(
    ['0011', '0101', '0110', '1001', '1010', '1100'].map((half) => `${half} 00 111`),
  );
  for (const count of Object.values(seen)) expect(Math.abs(count - 500)).toBeLessThan(70);
});

test('sparsity counts dense layers too, but no biases', () => {
  const { graph, masks } = readArchitecture(STORED);
  expect([sparsityOf(graph, masks), sparsityOf(graph, new Map())]).toEqual([13 / 24, 0]);
});

test('masks zero weights in a copy', () => {
  const weights = new Map(['a', 'b'].map((name) => [name, Float32Array.of(1, -2, 3)]));
  const masked = applyWeightMasks(weights, new Map([['a', Uint8Array.of(1, 0, 1)]]));
  expect([...masked.values(), weights.get('a')].map(String)).toEqual(['1,0,3', '1,-2,3', '1,-2,3']);
  expect(() => applyWeightMasks(weights, new Map([['a', MASK]]))).toThrow(/"a" has 18 values/);
});

describe('an architecture of version 2', () => {
  test('is read with its masks and widths, and comes back as it was written', () => {
    const architecture = readArchitecture(STORED);
    expect(architecture.masks).toEqual(new Map([['filter', MASK]]));
    expect(architecture.widths).toEqual({ stem: { kept: 2, of: 8 } });
    const path = scratch('architecture.json');
    writeArchitecture(path, architecture);
    expect(readArchitecture(path)).toEqual(architecture);
  });

  test.each([
    ['a mask of no weight', { masks: { other: 'AQYD' } }, /masks.other: the graph has no filter or matrix/],
    ['a mask of a bias', { masks: { bias: 'AQ==' } }, /masks.bias: the graph has no filter or matrix/],
    ['a short mask', { masks: { filter: 'AQY=' } }, /18 weights need 3 bytes, but it has 2/],
    ['a mask that is not base64', { masks: { filter: '1,0,1' } }, /masks.filter/],
    [
      'a constant that is a trained weight',
      { constants: { filter: 'AACAPw==' } },
      /constants.filter: the graph has no constant/,
    ],
    ['an impossible width', { widths: { stem: { kept: 9, of: 8 } } }, /widths.stem: it keeps more/],
  ])('with %s is refused', (_, change, message) => {
    const path = saved(
      'architecture.json',
      JSON.stringify({ ...JSON.parse(readFileSync(STORED, 'utf8')), ...change }),
    );
    expect(() => readArchitecture(path)).toThrow(InputError);
    expect(() => readArchitecture(path)).toThrow(message);
  });
});
