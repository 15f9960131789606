import { describe, expect, test } from 'vitest';
import { predict } from '../../src/latency/predict.js';
import { readTable } from '../../src/latency/table.js';
import { buildArchitecture, randomArchitecture, randomWidths } from '../../src/spaces/registry.js';
import { packagePath } from '../../src/support/files.js';
import { Random } from '../../src/support/random.js';

describe.each(['cpu', 'wasm'])('the tables that ship for %s', (profile) => {
  const shipped = (name) => readTable(packagePath(`latency-tables/${profile}-${name}.json`));

  test.each(['mbconv', 'mobilenet', 'proxyless'])(
    'have every kernel of %s, and answer at other widths',
    (space) => {
      const [table, random] = [shipped(space), new Random('shipped')];
      expect(table.profile.name).toBe(profile);
      const usual = predict(table, randomArchitecture(space, {}, random).network);
      expect(usual.calibration).toContain(space);
      expect(new Set(usual.kernels.map(({ source }) => source))).toEqual(new Set(['measured']));
      const other = randomArchitecture(space, { widen: randomWidths(random, 8) }, random).network;
      expect(predict(table, other).missing).toEqual([]);
    },
  );

  test('answer for a network that they have no kernels of', () => {
    const table = shipped('common');
    const { latencyMs, calibration } = predict(table, buildArchitecture('reference-28'));
    expect(calibration).toBe('general');
    expect(Math.abs(latencyMs / table.referenceMs - 1)).toBeLessThan(0.25);
  });
});
