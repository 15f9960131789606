/**
 * Where a training step of the built-in backend spends its time, by kernel and in JavaScript.
 * Each kernel is waited for, so the two do not overlap as they do in training.
 * Usage: npm run profile:step [-- --network reference-28 --backend wasm --threads 2 --steps 30 --calls]
 */
import { parseArgs } from 'node:util';
import { median, range, roundTo, sum } from '../src/support/numbers.js';
import { stepper } from './training/stepper.js';

const WARM_STEPS = 3;

const { values: flags } = parseArgs({
  options: {
    network: { type: 'string', default: 'reference-28' },
    backend: { type: 'string', default: 'builtin' },
    threads: { type: 'string', default: '2' },
    steps: { type: 'string', default: '30' },
    /** One row for each call, in place of one for each kernel. */
    calls: { type: 'boolean', default: false },
  },
});
const { step, pool } = await stepper(flags.network, flags.backend, Number(flags.threads));
const run = pool.run.bind(pool);
let calls = new Map<string, number>();
let count = 0;
pool.run = (name, items, itemCost, args) => {
  const start = performance.now();
  run(name, items, itemCost, args);
  pool.finish();
  const key = flags.calls ? `${count++} ${name}, ${roundTo((items * itemCost) / 1e6, 3)} M` : name;
  calls.set(key, (calls.get(key) ?? 0) + performance.now() - start);
};

const steps = range(WARM_STEPS + Number(flags.steps))
  .map(() => {
    [calls, count] = [new Map<string, number>(), 0];
    const start = performance.now();
    step();
    const whole = performance.now() - start;
    return calls.set('JavaScript', whole - sum([...calls.values()])).set('step', whole);
  })
  .slice(WARM_STEPS);
const rows = [...calls.keys()].map((key) => ({ key, ms: median(steps.map((each) => each.get(key)!)) }));
for (const { key, ms } of flags.calls ? rows : rows.toSorted((a, b) => b.ms - a.ms))
  if (ms >= 0.05) console.log(`${ms.toFixed(2).padStart(8)} ms  ${key}`);
