/**
 * The transfer experiment of two-temperature pruning (section 3.2), at a small scale. A VGG-like parent is trained on
 * the first half of the classes and masked there. Each mask is then trained from fresh weights on a few images of
 * the other half. Finished steps are read back.
 *
 * Usage: npm run bench -- transfer DIR, where DIR has train/ and test/ with a folder for each class.
 */
import { basename, join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { writeArchitecture } from '../src/graph/architecture.js';
import { GraphBuilder } from '../src/graph/builder.js';
import { deriveGraph } from '../src/graph/derive.js';
import type { Network } from '../src/graph/ir.js';
import { prune, train, type RunResult } from '../src/index.js';
import { InputError } from '../src/support/errors.js';
import { range } from '../src/support/numbers.js';
import { classesOf, fewerImages } from './bench/images.js';
import { accuracies, spread } from './figures.js';
import { kept } from './kept.js';

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    sparsity: { type: 'string', multiple: true, default: ['0.9', '0.98'] },
    seeds: { type: 'string', default: '3' },
    out: { type: 'string', default: 'runs/bench-transfer' },
  },
});
if (!positionals[0]) throw new InputError('Give DIR, which has train/CLASS and test/CLASS.');
const source = resolve(positionals[0]);
const out = join(flags.out, basename(source));
const NEW_IMAGES_A_CLASS = 100;
const INPUT = '3x16x16';

function parent(classes: number): Network {
  const b = new GraphBuilder('vgg');
  const pooling = { kernel_shape: [2, 2], strides: [2, 2], pads: [0, 0, 0, 0] };
  const body = [16, 32, 64].reduce(
    (stage, channels) => {
      const y = range(2).reduce(
        (x) => b.op('Relu', [b.batchNorm(b.conv(x, { channels, kernel: 3 }))], {}),
        stage,
      );
      return b.op('MaxPool', [y], pooling);
    },
    b.input('input', INPUT.split('x').map(Number)),
  );
  return deriveGraph(b.build({ logits: b.linear(b.op('Flatten', [body], {}), classes) }));
}

function step(
  name: string,
  run: (place: { out: string; resume: true }) => Promise<RunResult>,
): Promise<RunResult> {
  return kept(join(out, `${name}.json`), () => run({ out: join(out, name), resume: true }));
}

const classes = classesOf(source);
const half = classes.length >> 1;
const [known, fresh] = [
  fewerImages(source, join(out, 'known'), classes.slice(0, half), Infinity),
  fewerImages(source, join(out, 'new'), classes.slice(half), NEW_IMAGES_A_CLASS),
];
const dense = join(out, 'vgg.json');
writeArchitecture(dense, { choices: {}, graph: parent(half) });
const common = { augment: 'shift-flip' } as const;
const { files } = await step('parent', (place) =>
  train({ ...common, architecture: dense, data: known, input: INPUT, epochs: 8, ...place }),
);

async function transferred(name: string, architecture: string, reshuffle = false): Promise<string> {
  const results: RunResult[] = [];
  for (const seed of range(Number(flags.seeds))) {
    const options = {
      ...common,
      architecture,
      data: fresh,
      input: INPUT,
      epochs: 30,
      batchSize: 32,
      reshuffle,
      seed,
    };
    results.push(await step(`${name}-${seed}`, (place) => train({ ...options, ...place })));
  }
  return spread(accuracies(results), 1);
}

const rows: Record<string, string>[] = [];
for (const sparsity of flags.sparsity) {
  const row: Record<string, string> = { sparsity };
  // Folded batch norms scale each layer at will, so magnitudes are compared within a layer, as `uniform` does.
  for (const strategy of ['two-temperature', 'uniform', 'random'] as const) {
    const name = `${strategy}-${sparsity}`;
    const options = {
      ...common,
      model: files.model,
      data: known,
      sparsity: Number(sparsity),
      searchEpochs: 5,
      epochs: 0,
    };
    const { architecture } = (await step(name, (place) => prune({ ...options, strategy, ...place }))).files;
    row[strategy] = await transferred(name, architecture);
    if (strategy === 'two-temperature')
      row.reshuffled = await transferred(`${name}-reshuffled`, architecture, true);
  }
  rows.push(row);
}
console.table(rows);
console.log(`Without a mask: ${await transferred('dense', dense)}`);
