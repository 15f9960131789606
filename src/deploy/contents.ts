/** Lays a checked model out as the files of a bundle. */
import type { Tokenizer } from '../data/text/tokenizer.js';
import { MODEL_CONFIG } from '../graph/card.js';
import { batchSizeOf, fedInputs } from '../onnx/batch.js';
import { MANIFEST, portOf, type Manifest } from '../onnx/manifest.js';
import { precisionOf, scoresOf } from '../onnx/traits.js';
import type { TensorValue } from '../onnx/types.js';
import { sha256Of } from '../support/digest.js';
import { packagePath } from '../support/files.js';
import { readJson, stamp } from '../support/formats.js';
import { product, roundTo } from '../support/numbers.js';
import type { Converted } from './convert.js';
import { pngOf, type Imaging } from './images.js';
import { describePreprocessing } from './preparation.js';
import { MANIFEST_FILE, MODEL_FILE, type Contents } from './publish.js';
import { describeInput, describeOutput, type Purpose } from './purpose.js';
import { snippetsFor } from './snippets.js';
import { modelCard, type Facts } from './summary.js';
import { toleranceOf, type Probe } from './targets.js';
import { describeText, describeTokens, withOwnClasses, type TextFacts } from './text.js';

export type Findings = Pick<
  Manifest,
  'accuracy' | 'quality' | 'qualityCheck' | 'int8' | 'targets' | 'limits' | 'runTargets' | 'seed'
>;

const IMAGE_FILE = 'sample-image.png';

function portsOf(
  { file, feeds }: Converted,
  probe: Probe,
  { imaging, purpose, text }: { imaging?: Imaging; purpose?: Purpose; text?: TextFacts },
): Pick<Manifest, 'inputs' | 'outputs'> {
  return {
    inputs: fedInputs(file).map((info) => ({
      ...portOf(info),
      description: text
        ? describeTokens(text.inputs[info.name!], text)
        : imaging
          ? describeInput(
              imaging,
              feeds[0].shape.length === 3,
              imaging.inputs?.find(({ name }) => name === info.name),
            )
          : info.docString || null,
    })),
    outputs: file.graph.output!.map((info) => {
      const [port, value] = [portOf(info), probe.outputs[info.name!]];
      if (!purpose || !value) return { ...port, description: info.docString || null, scores: null };
      const scores = purpose.classes > 0 ? scoresOf(file, port.name) : undefined;
      const description = describeOutput(purpose, product(value.shape) / feeds[0].shape[0], scores);
      return { ...port, description, scores: scores ?? null };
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
  const isLabelled = imaging?.task.labels !== 'none' && imaging?.purpose?.task === 'classification';
  return {
    image: png ? { file: IMAGE_FILE, label: isLabelled ? imaging.data!.test.read(0).label : null } : null,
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
  tokenizer?: Tokenizer,
): Promise<{ manifest: Manifest; contents: Contents }> {
  const { content, file, feeds, difference } = model;
  const purpose = tokenizer
    ? withOwnClasses(model, probes[0].outputs, tokenizer, imaging?.purpose)
    : imaging?.purpose;
  const [text, sample] = [tokenizer && describeText(model, tokenizer), imaging?.data?.test.read(0).text];
  const contents: Contents = new Map([[MODEL_FILE, content]]);
  for (const entry of Object.entries(
    tokenizer?.filesFor(purpose?.task === 'dense' && !purpose.classes ? undefined : purpose) ?? {},
  ))
    contents.set(...entry);
  const facts: Facts = {
    sha256: sha256Of(content),
    bytes: content.length,
    precision: precisionOf(file),
    opset: file.opsets[''] ?? null,
    batch: batchSizeOf(file),
    ...portsOf(model, probes[0], { imaging, purpose, text }),
    preprocessing: imaging ? describePreprocessing(imaging, feeds[0]) : null,
    ...(text && { text: { ...text, ...(sample && { sample }) } }),
    task: purpose?.task ?? null,
    mask: purpose?.mask ?? null,
    classes: purpose?.classes || null,
    classNames: (purpose?.classes && purpose.classNames) || null,
    ...findings,
    outputDifference: difference && roundTo(difference, 2),
    sample: await sampleOf(model, probes, { imaging, targets: findings.targets }, contents),
    versions: versionsOf(model),
  };
  for (const [name, text] of snippetsFor(facts)) contents.set(name, text);
  contents.set('model-card.md', modelCard(facts, contents.has(MODEL_CONFIG)));
  const digests = [...contents].map(
    ([name, each]) => [name, name === MODEL_FILE ? facts.sha256 : sha256Of(each)] as const,
  );
  const manifest = { ...facts, contents: Object.fromEntries(digests) };
  contents.set(MANIFEST_FILE, `${JSON.stringify(stamp(MANIFEST, manifest), null, 2)}\n`);
  return { manifest, contents };
}
