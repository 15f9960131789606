import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { parseOnnx, readOnnxFile, skimOnnxFile, type SkimmedFile } from '../onnx/file.js';
import { FreeDimensions } from '../onnx/inputs.js';
import { MANIFEST, manifestOf, type Manifest } from '../onnx/manifest.js';
import { standalone } from '../onnx/standalone.js';
import type { Feed, TensorValue } from '../onnx/types.js';
import { exportOnnx } from '../onnx/write.js';
import { importFile } from '../runtime/import.js';
import { Inspection } from '../runtime/inspection.js';
import { InputError } from '../support/errors.js';
import { checkWritable, isFolder, makeFolder } from '../support/files.js';
import { stamp } from '../support/formats.js';
import { roundTo } from '../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import { floatsOf } from '../support/safetensors.js';
import { writeAtomic, writeJson } from '../support/write.js';
import { flag, parseOptions, path, positional, shape, text, type Hooks } from './options.js';

export const exportOptions = z.strictObject({
  model: positional('MODEL', text("an ONNX file or a run's folder"), "An ONNX file, or a run's folder"),
  out: path.describe('Folder for model.onnx and manifest.json'),
  shape,
  force: flag.default(false).describe('Replace those files if they exist'),
});

export type ExportOptions = z.input<typeof exportOptions>;

export interface ExportResult extends Manifest {
  source: string;
  /** `rewritten` went through Trimtab's graph, which folds batch norm and constants. */
  nodes: 'rewritten' | 'untouched';
  out: string;
  files: { model: string; manifest: string };
}

/** Rounding gives about 1e-6, and a fault about 1. */
const OUTPUT_TOLERANCE = 1e-4;

type Outputs = Record<string, TensorValue>;

function differenceOf(expected: TensorValue, actual: TensorValue | undefined): number {
  if (isDeepStrictEqual(expected, actual)) return 0;
  if (
    actual?.type !== 'float32' ||
    !isDeepStrictEqual([expected.type, expected.shape], [actual.type, actual.shape])
  )
    return Infinity;
  const [wanted, found] = [expected, actual].map(({ data }) => floatsOf(data as Uint8Array));
  let [worst, largest] = [0, 1];
  wanted.forEach((value, index) => {
    if (Number.isFinite(value)) largest = Math.max(largest, Math.abs(value));
    if (!Object.is(value, found[index])) worst = Math.max(worst, Math.abs(value - found[index]));
  });
  return Number.isNaN(worst) ? Infinity : worst / largest;
}

function largestDifference(expected: Outputs, actual: Outputs): number {
  return Math.max(0, ...Object.entries(expected).map(([name, value]) => differenceOf(value, actual[name])));
}

function isSameFile(a: string, b: string): boolean {
  const [first, second] = [a, b].map((each) => statSync(each, { bigint: true }));
  return first.dev === second.dev && first.ino === second.ino;
}

function checkTargets({ path, externalData }: SkimmedFile, targets: string[], force: boolean): void {
  const sources = [path, ...(externalData?.files.map((name) => join(externalData.folder, name)) ?? [])];
  for (const target of targets.filter(existsSync)) {
    if (sources.some((source) => isSameFile(source, target)))
      throw new InputError(`The export would replace its own source, ${target}. Name another --out.`);
    if (isFolder(target)) throw new InputError(`${target} is a folder. Move it, or name another --out.`);
    if (!force) throw new InputError(`${target} exists. Pass --force to replace it, or another --out.`);
  }
}

/** Undefined where the graph cannot express the model, or not for all the shapes that it declares. */
async function throughGraph(
  inspection: Inspection,
  file: SkimmedFile,
  inputs: Feed[],
): Promise<Uint8Array | undefined> {
  try {
    const model = await importFile(inspection, file, inputs);
    return model.notes.length === 0 ? exportOnnx(model) : undefined;
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

async function checkedExport(
  inspection: Inspection,
  file: SkimmedFile,
  inputs: Feed[],
  onProgress: OnProgress,
): Promise<{ content: Uint8Array; nodes: ExportResult['nodes']; difference: number | null }> {
  const warn = (message: string): void => onProgress({ type: 'warning', message });
  const outputsOf = (content: Uint8Array): Promise<Outputs> =>
    inspection.outputs(
      { ...parseOnnx(`the export of ${file.path}`, content), readWeights: () => {} },
      inputs,
    );
  const expected = await inspection.outputs(file, inputs);
  const rewritten = await throughGraph(inspection, file, inputs);
  if (rewritten) {
    const difference = largestDifference(expected, await outputsOf(rewritten));
    if (difference <= OUTPUT_TOLERANCE) return { content: rewritten, nodes: 'rewritten', difference };
    warn(
      `Rewriting ${file.path} would change its outputs by ${roundTo(difference, 2)}, so its nodes stay as they are.`,
    );
  }

  // A fresh copy, since inspection moves tensors into the one that it is given.
  const content = standalone(readOnnxFile(file.path));
  const actual = await outputsOf(content);
  if (largestDifference(expected, actual) > OUTPUT_TOLERANCE) {
    const again = await inspection.outputs(file, inputs);
    for (const name of Object.keys(expected))
      if (differenceOf(expected[name], again[name]) > 0) delete expected[name];
  }
  const unchecked = file.graph.output!.filter(({ name }) => !Object.hasOwn(expected, name!));
  if (unchecked.length > 0)
    warn(
      `These outputs are random or are no plain tensors, and were not compared: ${unchecked.map(({ name }) => name).join(', ')}.`,
    );
  const difference = largestDifference(expected, actual);
  if (difference > OUTPUT_TOLERANCE)
    throw new Error(
      `The export's outputs differ from those of ${file.path} by ${roundTo(difference, 2)}. Nothing was written.`,
    );
  return { content, nodes: 'untouched', difference: Object.keys(expected).length > 0 ? difference : null };
}

/** Writes a model as one file that computes the same, with a manifest. Nothing appears until that is checked. */
export async function exportModel(
  given: ExportOptions,
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<ExportResult> {
  const { model, out, shape, force } = parseOptions(exportOptions, given);
  const source = isFolder(model) ? join(model, 'model.onnx') : model;
  const files = { model: join(out, 'model.onnx'), manifest: join(out, 'manifest.json') };
  const [file, dimensions] = [skimOnnxFile(source), new FreeDimensions(shape)];
  checkWritable(out);
  checkTargets(file, Object.values(files), force);
  const inputs = dimensions.inputsOf(file);
  dimensions.checkAllUsed();
  const { content, nodes, difference } = await Inspection.with(dimensions, (inspection) =>
    checkedExport(inspection, file, inputs, onProgress),
  );
  const manifest = manifestOf(parseOnnx(files.model, content), content, difference && roundTo(difference, 2));
  makeFolder(out);
  writeAtomic(files.model, content);
  writeJson(files.manifest, stamp(MANIFEST, manifest));
  return { source, nodes, ...manifest, out, files };
}
