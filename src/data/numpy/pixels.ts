/** NumPy arrays as rows of pixels, each with a label or none. */
import type { OnProgress } from '../../support/progress.js';
import type { LoadOptions } from '../dataset.js';
import type { Contents, Part } from '../pixels/part.js';
import type { PartsJob } from '../pixels/parts.js';
import { NAMING, pairsIn, type Pair } from './arrays.js';
import { classNamesOf, labelsOf } from './labels.js';
import type { Numbers } from './npy-types.js';

async function partOf({ split, inputs: images, targets }: Pair, onProgress: OnProgress): Promise<Part> {
  const [count, ...sizes] = images.shape;
  const labels = targets && (await labelsOf(targets, images));
  return {
    name: images.name,
    split,
    sizes,
    count,
    labelled: labels !== undefined,
    unit: 'index',
    async *examples() {
      let at = 0;
      for await (const values of images.rows(onProgress))
        yield { values: values as Numbers, label: labels?.[at], at: at++ };
    },
  };
}

/** Reads the arrays as pixels, and their targets as labels or not at all. */
export function numpyJob(source: string, files: string[], options: LoadOptions, withLabels = true): PartsJob {
  async function open(onProgress: OnProgress): Promise<Contents> {
    const { pairs, names } = await pairsIn(source, files, options, onProgress);
    const parts: Part[] = [];
    for (const pair of pairs)
      parts.push(await partOf(withLabels ? pair : { ...pair, targets: undefined }, onProgress));
    return { parts, classNames: await classNamesOf(names, onProgress), labelAdvice: NAMING };
  }
  return { source, files, skipsLabels: !withLabels, open };
}
