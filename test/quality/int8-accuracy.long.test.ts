import { execFileSync } from 'node:child_process';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { accuracyOn, bothPrecisions } from '../../scripts/int8-scoring.js';
import { loadDataset } from '../../src/data/load.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { withTarget } from '../../src/runtime/target.js';
import { scratch } from '../helpers/files.js';
import { need } from '../helpers/tools.js';

/** All the test images, and 100 training images of each class. */
function cifar(skip) {
  const [archive, folder] = [join(need('../shared/data', skip), 'cifar10-25k.tar.gz'), scratch('cifar10')];
  const names = execFileSync('tar', ['tzf', archive], { encoding: 'utf8', maxBuffer: 2 ** 24 })
    .split('\n')
    .filter((name) => /\/test\/.*\.jpg$|\/00\d\d\.jpg$/.test(name));
  execFileSync('tar', ['xzf', archive, '-C', dirname(folder), '-T', '-'], { input: names.join('\n') });
  return folder;
}

test.for([
  { name: 'fashion-mbconv', folder: (skip) => need('Fashion-MNIST', skip), count: 10_000, stated: 0.919 },
  { name: 'cifar-resnet', folder: cifar, count: 5000, stated: 0.755 },
])(
  '$name loses under 1 point in int8, on cpu and wasm',
  async ({ name, folder, count, stated }, { skip }) => {
    const path = join(need('../shared/models', skip), 'pytorch', `${name}.onnx`);
    const data = await loadDataset(folder(skip));
    const { float, int8, leftFloat } = await bothPrecisions(path, data.train);
    const accuracy = (profile, model) =>
      withTarget(loadProfile(profile), (target) => accuracyOn(target, model, data.test));
    const [before, ...after] = await Promise.all([
      accuracy('cpu', float),
      accuracy('cpu', int8),
      accuracy('wasm', int8),
    ]);
    expect([data.test.count, leftFloat]).toEqual([count, []]);
    expect(before).toBeCloseTo(stated, 2);
    for (const each of after) expect(before - each).toBeLessThan(0.01);
    expect(int8.source.length).toBeLessThan(0.4 * float.source.length);
  },
);
