/**
 * XD-operations against their backbone, on images whose rows and columns are permuted, with the backbone on the images
 * as they are for reference. All get the same epochs, on one thread and without augmentation. Finished runs are read
 * back, but the models are timed anew at each call: run it again on a quiet machine for the latency alone.
 *
 * Usage: npm run bench -- xd [--data DIR] [--input 3x14x14] [--seeds 3] [--epochs 10] [--depth 1] [--out DIR]
 */
import { join, parse } from 'node:path';
import { parseArgs } from 'node:util';
import { npz, permutationOf, type NumpyValues } from '../examples/derive-data.mjs';
import { measure, search, train, type RunResult } from '../src/index.js';
import { dataFor } from '../src/options/problem.js';
import { XD_DEFAULTS } from '../src/methods/xd/options.js';
import { makeFolder } from '../src/support/files.js';
import { mean, range } from '../src/support/numbers.js';
import { ignoreProgress } from '../src/support/progress.js';
import { writeAtomic } from '../src/support/write.js';
import { accuracies, processorSeconds, spread } from './figures.js';
import { kept } from './kept.js';

const { values: flags } = parseArgs({
  options: {
    data: { type: 'string' },
    input: { type: 'string' },
    seeds: { type: 'string', default: '3' },
    epochs: { type: 'string', default: '10' },
    depth: { type: 'string', default: XD_DEFAULTS.depth },
    out: { type: 'string', default: 'runs/bench-xd' },
  },
});
const epochs = Number(flags.epochs);
const folder = join(
  flags.out,
  [parse(flags.data ?? 'sample').name, flags.input ?? 'whole', epochs, flags.depth].join('-'),
);
const data = await dataFor({ data: flags.data, input: flags.input }, { onProgress: ignoreProgress });

/** The images of the data, with their rows and their columns in the order that `orderOf` gives for each. */
function rearranged(name: string, orderOf: (size: number) => number[]): string {
  const [channels, height, width] = data.train.shape;
  const columns = orderOf(width);
  const sources = orderOf(height).flatMap((y) =>
    columns.flatMap((x) => range(channels).map((c) => (y * width + x) * channels + c)),
  );
  const splits = { train: [data.train, data.validation], test: [data.test] };
  const arrays = Object.entries(splits).flatMap(([split, parts]): [string, NumpyValues][] => {
    const items = parts.flatMap((part) => range(part.count).map((index) => part.read(index)));
    const values = new Uint8Array(items.length * sources.length);
    items.forEach(({ pixels }, index) =>
      values.set(
        sources.map((at) => pixels[at]),
        index * sources.length,
      ),
    );
    return [
      [`x_${split}`, { shape: [items.length, height, width, channels], values }],
      [`y_${split}`, { shape: [items.length], values: Int32Array.from(items, ({ label }) => label) }],
    ];
  });
  const path = join(folder, `${name}.npz`);
  writeAtomic(path, npz(Object.fromEntries(arrays)));
  return path;
}

makeFolder(folder);
const [images, permuted] = [rearranged('images', range), rearranged('permuted', permutationOf)];
const shared = { augment: 'none', threads: 1, force: true } as const;

const METHODS: Record<string, (place: { seed: number; out: string }) => Promise<RunResult>> = {
  'backbone, unpermuted': (place) =>
    train({ ...shared, ...place, architecture: 'lenet', data: images, epochs }),
  'backbone, permuted': (place) =>
    train({ ...shared, ...place, architecture: 'lenet', data: permuted, epochs }),
  'XD, permuted': (place) =>
    search({
      ...shared,
      ...place,
      strategy: 'xd',
      backbone: 'lenet',
      data: permuted,
      searchEpochs: epochs,
      xdDepth: flags.depth,
      verify: false,
    }),
};

const runs: { method: string; out: string; result: RunResult; seconds: number }[] = [];
for (const seed of range(Number(flags.seeds))) {
  for (const [method, run] of Object.entries(METHODS)) {
    const out = join(folder, `${method.replace(', ', '-')}@${seed}`);
    const outcome = await kept(`${out}.json`, async () => {
      const start = processorSeconds();
      return { result: await run({ seed, out }), seconds: processorSeconds() - start };
    });
    runs.push({ method, out, ...outcome });
    console.error(`${method}, seed ${seed}, is done.`);
  }
}
const times = await measure({ models: runs.map(({ out }) => join(out, 'model.onnx')), profile: 'cpu' });
const timesOf = (name: string): number[] =>
  times.filter((_, index) => runs[index].method === name).map(({ medianMs }) => medianMs);

console.table(
  Object.keys(METHODS).map((name) => {
    const own = runs.filter(({ method }) => method === name);
    const results = own.map(({ result }) => result);
    const moved = results[0].xd?.layers.map((_, layer) =>
      mean(results.map(({ xd }) => xd!.layers[layer].moved)),
    );
    return {
      Network: name,
      'Accuracy, %': spread(accuracies(results), 1),
      'On validation images': spread(accuracies(results, 'validation'), 1),
      'Latency, ms': mean(timesOf(name)).toFixed(4),
      'Training, s': mean(own.map(({ seconds }) => seconds)).toFixed(0),
      'Moved, by layer': moved?.map((value) => value.toFixed(2)).join(', '),
    };
  }),
);
const ratio = mean(timesOf('XD, permuted')) / mean(timesOf('backbone, permuted'));
console.log(`Timed together on cpu, the XD network takes ${ratio.toFixed(2)} times as long as its backbone.`);
