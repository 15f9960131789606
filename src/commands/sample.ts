import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { z } from 'zod';
import { describeAssignment } from '../graph/derive.js';
import { countMacs } from '../graph/shapes.js';
import { countParameters, initialWeights } from '../graph/weights.js';
import { exportOnnx } from '../onnx/write.js';
import { loadSpace } from '../spaces/load.js';
import { randomArchitecture, randomWidths } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { makeFolder, readBytes } from '../support/files.js';
import { checkSpared } from '../support/overwrite.js';
import { writeAtomic } from '../support/write.js';
import { ignoreProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { pathsIn } from '../options/config.js';
import { flag, parseOptions, path, seed, space, SPACES, whole, type Hooks } from '../options/options.js';
import { problemOf, problemOptions } from '../options/problem.js';

export const sampleOptions = z.strictObject({
  space: space.default('mbconv').describe(`Search space: ${SPACES}`),
  count: whole(1, 100_000).default(10).describe('Number of architectures'),
  seed,
  widthStep: whole(1, 64).optional().describe('Draw the widths too, as multiples of this'),
  ...problemOptions,
  out: path.describe('Folder to write to'),
  force: flag.default(false).describe('Replace other files of the same names'),
});

export type SampleOptions = z.input<typeof sampleOptions>;

export interface Sample {
  model: string;
  choices: Record<string, string>;
  params: number;
  macs: number;
}

/** Writes uniformly random architectures of a space as ONNX files, with untrained weights. */
export async function sample(
  options: SampleOptions,
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<Sample[]> {
  const { count, seed, out, force, ...rest } = parseOptions(sampleOptions, options);
  const space = await loadSpace(rest.space);
  const problem = await problemOf(rest, onProgress, space.task);
  const inputs = pathsIn(sampleOptions, rest);
  const samples: Sample[] = [];
  for (let index = 0; index < count; index++) {
    const random = new Random(seed, 'sample', index);
    const widen = rest.widthStep ? randomWidths(random, rest.widthStep) : undefined;
    const {
      space: supernet,
      assignment,
      network: graph,
    } = randomArchitecture(space, { ...problem, widen }, random, rest.widthStep);
    if (index === 0) makeFolder(out);
    const bytes = exportOnnx({ graph, weights: initialWeights(graph, seed) });
    const model = join(out, `${supernet.name}-${seed}-${String(index).padStart(3, '0')}.onnx`);
    checkSpared([model], inputs, (input) => `${model} would overwrite ${input}. Name another --out.`);
    if (!force && existsSync(model) && !readBytes(model, 'model').equals(bytes)) {
      throw new InputError(`${model} exists and holds another model. Name another --out, or pass --force.`);
    }
    writeAtomic(model, bytes);
    samples.push({
      model,
      choices: describeAssignment(supernet, assignment),
      params: countParameters(graph),
      macs: countMacs(graph),
    });
    onProgress({ type: 'progress', stage: 'Writing models', done: index + 1, total: count });
    await setImmediate();
  }
  return samples;
}
