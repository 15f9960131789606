/**
 * Trimtab's int8 beside float32 and beside onnxruntime.quantization: quality on the test split, and times in the same
 * rounds. Models that are in --out already are used again, so that `--only times` can wait for a quiet machine.
 *
 * Usage: npm run bench -- int8 MODEL --data D --out DIR [--python PYTHON --rival NAME...] [--profile cpu]
 *          [--only quality|times] [--tokenizer, --shape, --mean, --std, --crop and --bgr as for export]
 * A bundle from `trimtab export --out DIR/trimtab-cpu` is taken too. The rivals' names are in ort-quantise.py.
 */
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { subset } from '../src/data/dataset.js';
import { meterOf } from '../src/deploy/grading.js';
import { endsOf, imagingOf } from '../src/deploy/images.js';
import { referenceOutputs } from '../src/deploy/reference.js';
import { exportModel } from '../src/index.js';
import { skimOnnxFile } from '../src/onnx/file.js';
import { FreeDimensions } from '../src/onnx/inputs.js';
import { describeLayers } from '../src/onnx/layer-choice.js';
import { shapesFromData } from '../src/options/free-sizes.js';
import { tokenizerFor } from '../src/options/text.js';
import { drawn } from '../src/run/held-out.js';
import { batchesFor, score } from '../src/run/score.js';
import { Inspection } from '../src/runtime/inspection.js';
import { timeGroup } from '../src/runtime/measure.js';
import { loadProfile } from '../src/runtime/profile.js';
import { withTarget } from '../src/runtime/target.js';
import { InputError, orThrow } from '../src/support/errors.js';
import { range, roundTo } from '../src/support/numbers.js';
import { ignoreProgress } from '../src/support/progress.js';
import { bytesOf } from '../src/support/safetensors.js';
import { feedsOf } from '../src/train/task.js';

/** Their calibration holds every inner value of every example at once. */
const RIVALS_EXAMPLES = 64;

const text = { type: 'string' } as const;
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    ...{
      data: text,
      out: text,
      python: text,
      only: text,
      tokenizer: text,
      mean: text,
      std: text,
      crop: text,
    },
    rival: { type: 'string', multiple: true, default: [] },
    profile: { type: 'string', default: 'cpu' },
    shape: { type: 'string', multiple: true },
    bgr: { type: 'boolean' },
  },
});
const [[model], { out, python, rival: rivals, only, profile, crop, ...rest }] = [positionals, flags];
if (!model || !out || !flags.data) throw new InputError('Give MODEL, --data and --out.');
const options = { ...rest, ...(crop && { crop: Number(crop) }) };
mkdirSync(out, { recursive: true });

const bundle = join(out, `trimtab-${profile}`);
if (!existsSync(bundle)) {
  const start = performance.now();
  const { int8 } = await exportModel({ ...options, model, profile, precision: 'int8', out: bundle });
  console.log(`${describeLayers(int8!.layers!)}, in ${Math.round((performance.now() - start) / 1000)} s`);
}

const file = skimOnnxFile(model);
const tokenizer = await tokenizerFor(file, options, ignoreProgress);
const dimensions = new FreeDimensions(await shapesFromData(file, options, tokenizer));
const { feeds, outputs } = await Inspection.with(dimensions, async (inspection) => {
  const { inputs } = (await inspection.runnable(model))();
  return { feeds: inputs, outputs: await referenceOutputs(inspection, skimOnnxFile(model), inputs) };
});
const origin = { path: model, isProven: false, tokenizer };
const imaging = (await imagingOf(origin, { file, feeds }, outputs, options, ignoreProgress))!;
const [{ task }, data, names] = [imaging, imaging.data!, Object.keys(outputs)];
const graph = endsOf({ file, feeds }, names);

const missing = rivals.filter((name) => !existsSync(join(out, `${name}.onnx`)));
if (missing.length > 0) {
  const examples = subset(drawn(data.train, 0), range(Math.min(RIVALS_EXAMPLES, data.train.count)));
  const listed = [...batchesFor(graph, examples)].map(({ batch }, step) =>
    Object.entries(feedsOf(graph, task, batch)).map(([name, { shape, values }], slot) => {
      writeFileSync(join(out, `feed-${step}-${slot}.bin`), bytesOf(values));
      return { name, shape, type: feeds[slot].type, file: `feed-${step}-${slot}.bin` };
    }),
  );
  writeFileSync(join(out, 'feeds.json'), JSON.stringify(listed));
  const script = fileURLToPath(new URL('ort-quantise.py', import.meta.url));
  execFileSync(python ?? 'python3', [script, model, out, ...missing], {
    stdio: ['ignore', 'ignore', 'inherit'],
  });
}

const paths = { float32: model, trimtab: join(bundle, 'model.onnx') };
const models = [...Object.entries(paths), ...rivals.map((name) => [name, join(out, `${name}.onnx`)])].map(
  ([name, path]) => {
    const source = readFileSync(path);
    return { name, source, bytes: source.length, inputs: feeds };
  },
);
const rows = models.map(({ name, bytes }): Record<string, string | number> => ({
  name,
  MB: roundTo(bytes / 1e6, 3),
}));
if (only !== 'times') {
  const meters = models.map(() => meterOf({ file, feeds }, { outputs, names }, imaging, 'float32', {}));
  await withTarget(loadProfile('cpu'), (target) =>
    score({ task, onProgress: ignoreProgress }, target, graph, models, {
      images: data.test,
      stage: 'Testing',
      follow: (batch, all) => meters.forEach((meter, index) => meter.add(batch, all[index], all[0])),
    }),
  );
  meters.forEach((meter, index) => {
    const { metric, after, also } = meter.check()!;
    for (const [name, value] of Object.entries({ [metric]: after, ...also }))
      rows[index][name] = roundTo(value, 4);
  });
}
if (only !== 'quality') {
  const timings = await withTarget(loadProfile(profile), (target) => timeGroup(target, models, () => {}));
  const times = timings.map((timing) => orThrow(timing).medianMs);
  times.forEach((ms, index) =>
    Object.assign(rows[index], { ms: roundTo(ms, 3), share: roundTo(ms / times[0], 3) }),
  );
}
console.log(`On ${data.test.count} test examples, and timed on ${profile}:`);
console.table(rows);
