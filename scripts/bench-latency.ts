/**
 * Profiles a space, then compares predictions with measurements on architectures that played no part in the
 * table. Each finished case is kept in --out, so a stopped run goes on where it was.
 * Usage: npm run bench:latency [-- --space mbconv --profile cpu --profile wasm --count 100 --out runs/bench-latency]
 */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { estimate, measure, profileDevice, sample } from '../src/index.js';
import { accuracyOf, fitLine } from '../src/latency/calibrate.js';
import { readTable, type Accuracy } from '../src/latency/table.js';
import { writeJson } from '../src/support/files.js';
import { readJson } from '../src/support/formats.js';
import { formatPercent, median } from '../src/support/numbers.js';
import type { OnProgress } from '../src/support/progress.js';

interface Outcome {
  profilingSeconds: number;
  networks: number;
  methods: Record<string, Accuracy>;
}

const { values: flags } = parseArgs({
  options: {
    space: { type: 'string', default: 'mbconv' },
    profile: { type: 'string', multiple: true, default: ['cpu', 'wasm'] },
    count: { type: 'string', default: '100' },
    out: { type: 'string', default: 'runs/bench-latency' },
  },
});
const { space, out } = flags;
const onProgress: OnProgress = (event) => {
  if (event.type === 'warning') console.warn(`Warning: ${event.message}`);
};

async function evaluate(profile: string): Promise<Outcome> {
  const table = join(out, `${space}-${profile}-table.json`);
  const start = performance.now();
  await profileDevice({ profile, space, out: table }, { onProgress });
  const profilingSeconds = Math.round((performance.now() - start) / 1000);
  const [{ fittedOn }] = readTable(table).calibrations;

  // Equal MACs would give away an architecture that the calibration happened to draw too.
  const drawn = await sample({ space, count: Number(flags.count), out: join(out, 'models') });
  const unseen = drawn.filter(({ macs }) => !fittedOn.some((network) => network.macs === macs));
  const models = unseen.map(({ model }) => model);
  const medians = async (): Promise<number[]> =>
    (await measure({ models, profile }, { onProgress })).map(({ medianMs }) => medianMs);
  const measured = await medians();
  const line = fitLine(
    fittedOn.map(({ macs }) => macs),
    fittedOn.map(({ measuredMs }) => measuredMs),
  );
  const predicted = (await estimate({ models, table })).map(({ latencyMs }) => latencyMs!);
  const drift = median(measured.map((ms, index) => ms / predicted[index]));
  const predictions = {
    'latency table': predicted,
    'the same, common factor removed': predicted.map((ms) => drift * ms),
    'calibrated MACs': unseen.map(({ macs }) => line.offset + line.scale * macs),
    'measuring again': await medians(),
  };
  const methods = Object.entries(predictions).map(([name, ms]) => [name, accuracyOf(ms, measured)] as const);
  return { profilingSeconds, networks: models.length, methods: Object.fromEntries(methods) };
}

for (const profile of flags.profile) {
  const path = join(out, `${space}-${profile}-${flags.count}.json`);
  if (existsSync(path)) console.log(`From an earlier run; delete ${out} to measure again.`);
  else writeJson(path, await evaluate(profile));
  const { profilingSeconds, networks, methods } = readJson(path, 'benchmark result') as Outcome;
  console.log(
    `${space} on ${profile}: profiled in ${profilingSeconds} s, tested on ${networks} architectures`,
  );
  console.table(
    Object.entries(methods).map(([method, accuracy]) => ({
      method,
      ...Object.fromEntries(Object.entries(accuracy).map(([name, share]) => [name, formatPercent(share)])),
    })),
  );
}
