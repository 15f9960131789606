/**
 * Learned masks beside their baselines, at one budget and with the same training. Runs resume, and finished ones are
 * read back.
 *
 * Usage: npm run bench:pruning -- MODEL --data DIR [--profile cpu]... [--strategy figs]... [--budget 60%]
 *   [--search-epochs 1] [--epochs 3] [--augment shift-flip]
 */
import { join, parse } from 'node:path';
import { parseArgs } from 'node:util';
import { prune, type PruneOptions } from '../src/index.js';
import { STRATEGIES } from '../src/search/registry.js';
import { makeFolder } from '../src/support/files.js';
import { formatPercent } from '../src/support/numbers.js';
import { kept } from './kept.js';

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    data: { type: 'string' },
    profile: { type: 'string', multiple: true, default: ['cpu', 'wasm'] },
    strategy: {
      type: 'string',
      multiple: true,
      default: ['figs', 'two-temperature', 'uniform', 'magnitude'],
    },
    budget: { type: 'string', default: '60%' },
    'search-epochs': { type: 'string', default: '1' },
    epochs: { type: 'string', default: '3' },
    augment: { type: 'string' },
    out: { type: 'string', default: 'runs/bench-pruning' },
  },
});
const [model] = positionals;
const [searchEpochs, epochs] = [flags['search-epochs'], flags.epochs].map(Number);

makeFolder(flags.out);
const rows = [];
for (const profile of flags.profile) {
  for (const strategy of flags.strategy as NonNullable<PruneOptions['strategy']>[]) {
    const out = join(
      flags.out,
      [
        parse(model).name,
        parse(flags.data ?? '').name,
        profile,
        strategy,
        flags.budget,
        searchEpochs,
        epochs,
        flags.augment ?? 'shift',
      ].join('-'),
    );
    const { targets, metrics, original, macs, params, imagesSeen } = await kept(`${out}.json`, () =>
      prune({
        model,
        data: flags.data,
        budget: flags.budget,
        augment: flags.augment as PruneOptions['augment'],
        profile,
        strategy,
        searchEpochs,
        // A baseline has no search, and gets those epochs for its fine-tuning.
        epochs: STRATEGIES[strategy].ranking ? searchEpochs + epochs : epochs,
        out,
        resume: true,
      }),
    );
    const [{ measuredMs, originalMs, met }] = targets;
    rows.push({
      profile,
      strategy,
      time: formatPercent(measuredMs! / originalMs!),
      met,
      accuracy: metrics.testAccuracy,
      original: original!.testAccuracy,
      error: metrics.outputErrors![0].relativeError,
      macs: formatPercent(macs / original!.macs),
      params: formatPercent(params / original!.params),
      imagesSeen,
    });
  }
}
console.table(rows);
