/** The job of getting the best classifier for a few photos within a budget. Both sides choose among the same models. */
import { join } from 'node:path';
import { search } from '../../src/index.js';
import { makeFolder } from '../../src/support/files.js';
import { kept } from '../kept.js';
import { withSeconds, type Bench, type Contest, type Entry } from './contest.js';
import { bestStock, STOCK_MODELS, stockFile } from './stock.js';

const [SET, PROFILE] = ['caltech30', 'wasm'];
const BUDGETS_MS = [3.5, 7, 20];
const IMAGENET = {
  mean: '0.485,0.456,0.406',
  std: '0.229,0.224,0.225',
  crop: 0.875,
  shape: 'input=1x3x224x224',
};

/** The first seed chooses the model, as it does for the peer. */
async function searched(bench: Bench, ms: number): Promise<Entry> {
  const data = join(bench.data, SET);
  let models: string[] = [];
  for (const model of STOCK_MODELS) models.push(await stockFile(bench, data, model));
  makeFolder(join(bench.out, SET));
  const runs = [];
  for (const seed of bench.seeds) {
    const [out, [from, ...others]] = [join(bench.out, SET, `${ms}ms-${seed}`), models];
    const options = { ...IMAGENET, from, ...(others.length > 0 && { orFrom: others }), data, seed, out };
    const run = await kept(`${out}.json`, () =>
      withSeconds(async () => {
        const result = await search({
          ...options,
          profile: PROFILE,
          budget: `${ms}ms`,
          threads: 1,
          maxWait: 0,
          force: true,
        });
        const { model, size = [224] } = result.from!;
        return {
          file: result.files.model,
          model,
          side: size[0],
          accuracy: 100 * result.metrics.testAccuracy!,
        };
      }),
    );
    runs.push(run);
    models = models.filter((file) => file.endsWith(`${run.model}.onnx`));
  }
  const [{ model, seconds }] = runs;
  const sides = [...new Set(runs.map(({ side }) => side))].sort((a, b) => a - b);
  return {
    tool: 'Trimtab',
    how: `${ms} ms: inside ${model.split('.')[0]}, at ${sides.join(' or ')} px`,
    files: runs.map(({ file }) => file),
    accuracies: runs.map(({ accuracy }) => accuracy),
    seconds,
  };
}

export const CLASSIFIER: Contest = {
  title: 'A classifier for caltech30',
  profile: PROFILE,
  entries: Object.fromEntries(
    BUDGETS_MS.flatMap((ms) => [
      [`trimtab-${ms}`, (bench: Bench) => searched(bench, ms)],
      [
        `stock-${ms}`,
        async (bench: Bench) => {
          const { seconds } = await searched({ ...bench, seeds: bench.seeds.slice(0, 1) }, ms);
          return bestStock(bench, { data: join(bench.data, SET), profile: PROFILE, ms, seconds: seconds! });
        },
      ],
    ]),
  ),
};
