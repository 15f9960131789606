/** Lays a checked model out as the files of a bundle. */
import { batchSizeOf, fedInputs } from '../../onnx/batch.js';
import { MANIFEST, portOf, sha256Of, type Manifest } from '../../onnx/manifest.js';
import { precisionOf, scoresOf, type Scores } from '../../onnx/traits.js';
import type { TensorValue } from '../../onnx/types.js';
import { packagePath } from '../../support/files.js';
import { readJson, stamp } from '../../support/formats.js';
import { product, roundTo } from '../../support/numbers.js';
import type { Converted } from './convert.js';
import { describePreprocessing, pngOf, type Imaging } from './images.js';
import { MANIFEST_FILE, MODEL_FILE, type Contents } from './publish.js';
import { snippetsFor } from './snippets.js';
import { modelCard, type Facts } from './summary.js';
import { toleranceOf, type Probe } from './targets.js';

export type Findings = Pick<Manifest, 'accuracy' | 'int8' | 'targets' | 'limits' | 'runTargets' | 'seed'>;

const IMAGE_FILE = 'sample-image.png';

function meaningOf(scores: Scores | undefined, count: number, classes: number): string {
  if (count < classes)
    return `One score for class 1, which is predicted above ${scores === 'probabilities' ? 0.5 : 0}.`;
  const how = {
    logits: ' They are logits: a softmax makes probabilities of them.',
    probabilities: ' They are probabilities.',
    'log-probabilities': ' They are the logarithms of probabilities.',
  };
  return `One score for each of ${classes} classes, by label. The largest is the prediction.${scores ? how[scores] : ''}`;
}

function portsOf(
  { file, feeds }: Converted,
  probe: Probe,
  imaging?: Imaging,
): Pick<Manifest, 'inputs' | 'outputs'> {
  return {
    inputs: fedInputs(file).map((info) => ({
      ...portOf(info),
      description: imaging
        ? 'A batch of images, each prepared as "preprocessing" says.'
        : info.docString || null,
    })),
    outputs: file.graph.output!.map((info) => {
      const [port, value] = [portOf(info), probe.outputs[info.name!]];
      if (!imaging?.classes || !value) return { ...port, description: info.docString || null, scores: null };
      const [scores, count] = [scoresOf(file, port.name), product(value.shape) / feeds[0].shape[0]];
      return { ...port, description: meaningOf(scores, count, imaging.classes), scores: scores ?? null };
    }),
  };
}

/** Adds the files of the first probe to `contents`. */
async function sampleOf(
  model: Converted,
  probes: Probe[],
  { imaging, targets }: { imaging?: Imaging; targets: Manifest['targets'] },
  contents: Contents,
): Promise<Manifest['sample']> {
  const stored = (
    role: string,
    name: string,
    value: TensorValue,
    index: number,
  ): Manifest['sample']['inputs'][0] => {
    const { type, shape, data } = value;
    const file = `sample-${role}-${index}.${Array.isArray(data) ? 'json' : 'bin'}`;
    contents.set(file, Array.isArray(data) ? JSON.stringify(data) : data);
    return { name, type, shape: [...shape], file };
  };
  const [{ inputs, outputs }] = probes;
  const passed = Object.entries(outputs).filter(
    ([name, { type }]) =>
      type === 'string' || targets.every(({ checks }) => checks.some(({ output }) => output === name)),
  );
  const png = imaging?.data && (await pngOf(imaging));
  if (png) contents.set(IMAGE_FILE, png);
  return {
    image: png
      ? { file: IMAGE_FILE, label: imaging.task.labels === 'none' ? null : imaging.data!.test.read(0).label }
      : null,
    inputs: inputs.map((input, index) => stored('input', input.name, input, index)),
    outputs: passed.map(([name, value], index) => {
      const allowed = targets.flatMap(({ checks }) => checks.filter(({ output }) => output === name));
      const tolerance = Math.max(
        toleranceOf(model, probes, name, false),
        ...allowed.map((check) => check.tolerance),
      );
      return { ...stored('output', name, value, index), tolerance };
    }),
  };
}

function versionsOf({ file }: Converted): Manifest['versions'] {
  const own = readJson(packagePath('package.json'), 'package file') as {
    version: string;
    dependencies: Record<string, string>;
  };
  return {
    trimtab: own.version,
    onnxruntime: own.dependencies['onnxruntime-web'],
    onnxIr: file.irVersion,
    node: process.versions.node,
  };
}

export async function layOut(
  model: Converted,
  probes: Probe[],
  imaging: Imaging | undefined,
  findings: Findings,
): Promise<{ manifest: Manifest; contents: Contents }> {
  const { content, file, feeds, difference } = model;
  const contents: Contents = new Map([[MODEL_FILE, content]]);
  const facts: Facts = {
    sha256: sha256Of(content),
    bytes: content.length,
    precision: precisionOf(file),
    opset: file.opsets[''] ?? null,
    batch: batchSizeOf(file),
    ...portsOf(model, probes[0], imaging),
    preprocessing: imaging ? describePreprocessing(imaging, feeds[0].shape) : null,
    classes: imaging?.classes ?? null,
    classNames: imaging?.classNames ?? null,
    ...findings,
    outputDifference: difference && roundTo(difference, 2),
    sample: await sampleOf(model, probes, { imaging, targets: findings.targets }, contents),
    versions: versionsOf(model),
  };
  for (const [name, text] of snippetsFor(facts)) contents.set(name, text);
  contents.set('model-card.md', modelCard(facts));
  const digests = [...contents].map(
    ([name, each]) => [name, name === MODEL_FILE ? facts.sha256 : sha256Of(each)] as const,
  );
  const manifest = { ...facts, contents: Object.fromEntries(digests) };
  contents.set(MANIFEST_FILE, `${JSON.stringify(stamp(MANIFEST, manifest), null, 2)}\n`);
  return { manifest, contents };
}
