/** The user's own metric, from a JavaScript module. */
import { basename, extname } from 'node:path';
import type { Images } from '../data/dataset.js';
import { importDefault } from '../spaces/module.js';
import { InputError, messageOf } from '../support/errors.js';
import { mean } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import { quoted } from '../support/text.js';
import { isBuiltInMetric } from './grade.js';
import { meanInterval } from './intervals.js';
import type { Measure } from './measures.js';

/** By the names of the outputs. They are laid out as in ONNX, without the batch. */
type Outputs = Record<string, { shape: readonly number[]; values: Float32Array }>;

/** What the default export of a `--metric` module gets for each test example. It returns a score: 1 is perfect. */
export interface MetricExample {
  outputs: Outputs;
  /** Those of the model that it is compared with, or of the trivial baseline. */
  reference: Outputs;
  /** Its place in the test split, and its image file where it has one. */
  index: number;
  file?: string;
  /** Absent for data without classes. */
  label?: number;
  /** Values, or the class of each position, with channels last. */
  targets?: Float32Array;
  /** Of a row of tokens: 1 at each, and 0 at padding, which the outputs still have. */
  isToken?: Uint8Array;
  /** Where the data is text: the example's, and any second one. */
  text?: string;
  pair?: string;
}

export interface OwnMetric {
  path: string;
  score: (example: MetricExample) => unknown;
}

export async function importMetric(path: string): Promise<OwnMetric> {
  const score = await importDefault(path, 'metric module', (message, line) => {
    return new InputError(`In the metric module ${path}${line ? `, line ${line}` : ''}: ${message}.`);
  });
  if (typeof score === 'function') return { path, score: score as OwnMetric['score'] };
  throw new InputError(
    `The metric module ${path} needs a function as its default export, as in "export default ({ outputs, reference, label }) => 0.9".`,
  );
}

/** The mean score of each model, with a paired interval. */
export function ownMeasure(
  { path, score }: OwnMetric,
  names: string[],
  { hasLabels, files, test }: { hasLabels: boolean; files?: string[]; test?: Images },
): Measure {
  const [befores, afters]: number[][] = [[], []];
  const named = (outputs: StoredTensor[]): Outputs =>
    Object.fromEntries(names.map((name, at) => [name, outputs[at]]));
  function scored(example: MetricExample): number {
    let value: unknown;
    try {
      value = score(example);
    } catch (error) {
      throw new InputError(`The metric ${path} failed on test example ${example.index}: ${messageOf(error)}`);
    }
    if (typeof value === 'boolean' || Number.isFinite(value)) return Number(value);
    const given =
      value instanceof Promise ? 'a promise' : typeof value === 'number' ? value : quoted(value ?? null);
    throw new InputError(
      `The metric ${path} must return a finite number, but gave ${given} for test example ${example.index}.`,
    );
  }
  return {
    add({ before, after, index, label, targets, isToken }) {
      const example = {
        reference: named(before),
        index,
        file: files?.[index],
        targets,
        ...(isToken && { isToken, ...test?.read(index).text }),
        ...(hasLabels && { label }),
      };
      befores.push(scored({ ...example, outputs: named(before) }));
      afters.push(scored({ ...example, outputs: named(after) }));
      return befores.at(-1) !== afters.at(-1);
    },
    figures() {
      const stem = basename(path, extname(path));
      const changes = afters.map((after, at) => after - befores[at]);
      const [before, after] = [mean(befores), mean(afters)];
      // Where the scores are errors with their sign turned, the lead over chance is taken to be their size.
      const chance = Math.min(0, 2 * before);
      const metric = isBuiltInMetric(stem) ? basename(path) : stem;
      return [{ metric, before, after, chance, ...(changes.length > 1 && meanInterval(changes)) }];
    },
  };
}
