import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import * as estimators from '../../src/estimators/index.js';
import * as index from '../../src/index.js';
import { recorded } from '../helpers/released.js';

const { exported, bins } = recorded('interface');

test.each(Object.entries({ index, estimators }))('%s has every released export', (name, module) => {
  const types = Object.entries(module).map(([key, value]) => [key, typeof value]);
  expect(Object.fromEntries(types)).toMatchObject(exported[name]);
});

test('the package has the released bins and entry points', () => {
  const { bin, exports } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
  expect(Object.keys(bin)).toEqual(expect.arrayContaining(bins));
  expect(Object.keys(exports)).toEqual(expect.arrayContaining(['.', './estimators']));
});
