/**
 * What int8 costs in accuracy and gains in speed, for a classifier that takes NCHW pixels in 0..1. With --methods, it
 * compares the ways of finding ranges, on validation images.
 *
 * Usage: npm run bench:int8 -- MODEL --data DIR [--profile cpu]... [--methods]
 */
import { parseArgs } from 'node:util';
import { loadDataset } from '../src/data/load.js';
import { RANGE_METHODS } from '../src/onnx/quantise-ranges.js';
import { timeModels } from '../src/runtime/measure.js';
import { loadProfile } from '../src/runtime/profile.js';
import { withTarget } from '../src/runtime/target.js';
import { roundTo } from '../src/support/numbers.js';
import { ignoreProgress } from '../src/support/progress.js';
import { accuracyOn, bothPrecisions } from './int8-scoring.js';

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    data: { type: 'string' },
    profile: { type: 'string', multiple: true, default: ['cpu', 'wasm'] },
    methods: { type: 'boolean', default: false },
  },
});
const data = await loadDataset(flags.data);
const images = flags.methods ? data.validation : data.test;

const rows = [];
for (const asked of flags.methods ? RANGE_METHODS : [undefined]) {
  const { float, int8, method, quantised, leftFloat } = await bothPrecisions(
    positionals[0],
    data.train,
    asked,
  );
  console.log(
    `${method}: ${quantised} nodes in int8 and ${leftFloat.length} in float32; ` +
      `${int8.source.length} bytes from ${float.source.length}`,
  );
  for (const profile of flags.profile) {
    const row = await withTarget(loadProfile(profile), async (target) => {
      const [before, after] = [
        await accuracyOn(target, float, images),
        await accuracyOn(target, int8, images),
      ];
      const [floatMs, int8Ms] = (await timeModels(target, [float, int8], ignoreProgress)).map(
        ({ medianMs }) => roundTo(medianMs, 3),
      );
      return {
        'float32 %': roundTo(100 * before, 4),
        'int8 %': roundTo(100 * after, 4),
        'points lost': Number((100 * (before - after)).toFixed(2)),
        'float32 ms': floatMs,
        'int8 ms': int8Ms,
        'speed-up': roundTo(floatMs / int8Ms, 3),
      };
    });
    rows.push({ profile, method, ...row });
  }
}
console.log(`On ${images.count} ${flags.methods ? 'validation' : 'test'} images:`);
console.table(rows);
