import { join } from 'node:path';
import { z } from 'zod';
import { mayBeText } from '../data/load.js';
import type { Tokenizer } from '../data/text/tokenizer.js';
import { checkShares, limitsOf, wantedTargets, type Wanted } from '../deploy/budgets.js';
import { layOut } from '../deploy/contents.js';
import { atBatch, atOpset, inOnePiece, widened, type Converted } from '../deploy/convert.js';
import { checkWeights } from '../deploy/grading.js';
import { exampleInputs, imagingOf, type Imaging } from '../deploy/images.js';
import { MANIFEST_FILE, MODEL_FILE, withDestination, type Contents } from '../deploy/publish.js';
import { inFloat16, inInt8 } from '../deploy/precision.js';
import { assess, type Shipped } from '../deploy/quality.js';
import { opened, referenceOutputs, withNoise } from '../deploy/reference.js';
import { findSource, trace, type Origin, type Source } from '../deploy/source.js';
import { checkOn, deviceOf, timeOn, type Probe } from '../deploy/targets.js';
import { modelFile } from '../hub/models.js';
import { skimOnnxFile, type SkimmedFile } from '../onnx/file.js';
import { FreeDimensions } from '../onnx/inputs.js';
import type { Manifest } from '../onnx/manifest.js';
import { OPSETS } from '../onnx/opset.js';
import { precisionOf, type Precision } from '../onnx/traits.js';
import type { Feed } from '../onnx/types.js';
import { pathsIn } from '../options/config.js';
import { shapesFromData, shapesFromGraph } from '../options/free-sizes.js';
import {
  dataPath,
  flag,
  listOf,
  maxWait,
  parseOptions,
  path,
  positional,
  deliveredPrecision,
  profile,
  reading,
  shape,
  text,
  whole,
  type Hooks,
} from '../options/options.js';
import { precisionOptions } from '../options/precision-options.js';
import { preprocessingOptions } from '../options/preprocessing.js';
import { problemOptions } from '../options/problem.js';
import { purposeOptions, qualityOptions } from '../options/quality-options.js';
import { budget } from '../options/run-options.js';
import { tokenizerFor, tokenizerOption } from '../options/text.js';
import { criteriaOf, type Criteria } from '../quality/meter.js';
import { Inspection } from '../runtime/inspection.js';
import { waitingAtMost } from '../runtime/patience.js';
import { atPrecision, loadProfile, type Profile } from '../runtime/profile.js';
import { withTarget } from '../runtime/target.js';
import { InputError } from '../support/errors.js';
import { range } from '../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';

const MOST_BATCH = 4096;
const BATCH = `free, or a whole number from 1 to ${MOST_BATCH}`;
/** The noise of quantising differs between images, so its tolerance rests on several. */
const INT8_PROBES = 8;

const batch = z.preprocess(
  (value: number | string) => (typeof value === 'number' ? String(value) : value),
  text(BATCH).refine(
    (value) => value === 'free' || (/^[1-9]\d*$/.test(value) && Number(value) <= MOST_BATCH),
    {
      error: BATCH,
    },
  ),
);

export const exportOptions = z.strictObject({
  model: positional(
    'MODEL',
    text("an ONNX file or a run's folder"),
    "An ONNX file, a URL, a hub name, or a run's folder",
  ).meta(reading('model')),
  out: path.describe('Folder for the bundle'),
  profile: listOf(profile, 'a profile name or file')
    .optional()
    .describe("Target to check and time on; repeatable [default: the run's targets that are here, or cpu]"),
  budget: budget
    .optional()
    .describe(
      'Exit with 3 if the model is over 0.8ms, 3Mmacs, or 60% of what its run started from; repeatable',
    ),
  precision: deliveredPrecision.describe(
    "Precision of the bundle, by default the model's own or that of an int8 --profile",
  ),
  ...precisionOptions,
  opset: whole(OPSETS.least, OPSETS.most)
    .optional()
    .describe(
      `ONNX opset, ${OPSETS.least} to ${OPSETS.most} [default: 13 or 14 for a model that can be imported, else its own]`,
    ),
  batch: batch.optional().describe("A fixed batch size, or free [default: the model's own]"),
  data: dataPath
    .optional()
    .describe("Data for the accuracy, classes, sample and int8 calibration [default: the run's]"),
  input: problemOptions.input.describe('Says that --data holds 1-D signals for a bare model, such as 9x128'),
  task: problemOptions.task.describe(
    "What a bare model does with --data [default: the run's, or what the data shows]",
  ),
  mask: problemOptions.mask,
  tokenizer: tokenizerOption,
  ...preprocessingOptions,
  ...qualityOptions,
  ...purposeOptions,
  shape,
  maxWait,
  force: flag.default(false).describe('Replace the bundle in --out'),
});

export type ExportOptions = z.input<typeof exportOptions>;
type Options = z.output<typeof exportOptions>;

export interface ExportResult extends Manifest {
  source: string;
  /** `rewritten` went through Trimtab's graph, which folds batch norm and constants. */
  nodes: 'rewritten' | 'untouched';
  out: string;
  files: { model: string; manifest: string };
}

interface Request {
  options: Options;
  source: Source;
  file: SkimmedFile;
  /** The shapes of the source's inputs. */
  declared: Feed[];
  profiles?: Profile[];
  tokenizer?: Tokenizer;
}

/** The precision that the source is yet to be given, if any. */
function loweringOf({ options, file, profiles }: Request): Precision | undefined {
  const own = precisionOf(file);
  const wanted =
    options.precision ?? profiles?.find(({ precision }) => precision === 'int8')?.precision ?? own;
  if (wanted === own) return undefined;
  if (wanted === 'int8' || own === 'float32') return wanted;
  throw new InputError(`${file.path} is ${own}, and cannot be made ${wanted}. Export its float32 original.`);
}

/** The model at the batch, opset and precision that were asked for. `isAsGiven` if it had them all. */
async function convert(
  inspection: Inspection,
  request: Request,
  origin: Origin,
  wanted: Wanted[],
  onProgress: OnProgress,
): Promise<Shipped & { imaging?: Imaging; criteria: Criteria; isAsGiven: boolean }> {
  const { options, file, declared } = request;
  const size =
    options.batch === undefined || options.batch === 'free' ? options.batch : Number(options.batch);
  const reshaped = async (model: Converted, opset = options.opset): Promise<Converted> =>
    atBatch(inspection, await atOpset(inspection, model, opset), size);
  const precision = loweringOf(request);
  const isQuantising = precision === 'int8';
  if (!precision && (options.exclude ?? options.allowSlower))
    throw new InputError(
      `--exclude and --allow-slower are for lowering the precision of a float32 model, and ${file.path} is to stay ${precisionOf(file)}. ` +
        (origin.floatPath
          ? `Export ${origin.floatPath} with --precision.`
          : 'Add --precision, or leave them out.'),
    );
  const whole = await inOnePiece(inspection, file, declared, onProgress);
  const isHalf = precisionOf(file) === 'float16';
  const plain = isQuantising && isHalf ? await widened(inspection, whole, onProgress) : whole;
  const isTooOld = isQuantising && plain.file.opsets[''] < OPSETS.least;
  // One int8 scale for channels of unlike units would lose the smaller ones.
  const unfolded = isQuantising && origin.unfolded && { ...plain, ...opened(file.path, origin.unfolded()) };
  const model = await reshaped(unfolded || plain, options.opset ?? (isTooOld ? OPSETS.least : undefined));
  const outputs = await referenceOutputs(inspection, model.file, model.feeds);
  checkWeights(model.file, outputs);
  const imaging = await imagingOf(origin, model, outputs, options, onProgress);
  const { run, floatPath, isProven } = origin;
  const criteria = await criteriaOf(options, imaging?.data);
  checkShares(origin, model, wanted);
  if (precision) {
    const lowering = { ...options, imaging, outputs, wanted, criteria, seed: run?.result.seed ?? 0 };
    const lowered = isQuantising
      ? inInt8(model, lowering, onProgress)
      : inFloat16(inspection, model, lowering, onProgress);
    return { ...(await lowered), imaging, criteria, isAsGiven: false };
  }

  const made = isProven && precisionOf(file) === 'int8' ? run!.result.int8 : undefined;
  const float = floatPath && (await inOnePiece(inspection, skimOnnxFile(floatPath), declared, onProgress));
  return {
    model,
    float: float ? await reshaped(float) : undefined,
    calibration: made && {
      calibrationImages: made.calibrationImages,
      leftFloat: made.leftFloat,
      layers: made.layers,
    },
    imaging,
    criteria,
    isAsGiven: model === plain,
  };
}

async function probesOf(
  inspection: Inspection,
  { model, float }: Shipped,
  imaging?: Imaging,
): Promise<Probe[]> {
  const probes: Probe[] = [];
  for (const index of range(float ? Math.min(INT8_PROBES, imaging?.data?.test.count ?? Infinity) : 1)) {
    const inputs = imaging?.data ? exampleInputs(model, imaging, index) : withNoise(model.feeds, index);
    probes.push({
      inputs,
      outputs: await referenceOutputs(inspection, model.file, inputs),
      floatOutputs: float && (await referenceOutputs(inspection, float.file, inputs)),
    });
  }
  return probes;
}

/** The run's times are those of its model.onnx, and of no other precision, batch or opset. */
function verdictsOf({ run, isProven, path }: Origin, isAsGiven: boolean): Manifest['runTargets'] {
  if (!run || !isProven || !isAsGiven || path !== join(run.folder, MODEL_FILE)) return [];
  return run.result.targets.map(({ profile, budgetMs, predictedMs, measuredMs, met }, index) => {
    const device = run.tables[index]?.device;
    return { profile, budgetMs, predictedMs, measuredMs, met, device: device ? deviceOf(device) : null };
  });
}

async function bundle(
  inspection: Inspection,
  request: Request,
  onProgress: OnProgress,
): Promise<{ manifest: Manifest; contents: Contents; nodes: Converted['nodes'] }> {
  const { options, source, declared, profiles, tokenizer } = request;
  const origin = { ...(await trace(inspection, source, declared, onProgress)), tokenizer };
  const wanted = await wantedTargets(origin, profiles, options.budget, onProgress);
  const { imaging, criteria, isAsGiven, ...shipped } = await convert(
    inspection,
    request,
    origin,
    wanted,
    onProgress,
  );
  const { model } = shipped;
  const limits = limitsOf(origin, model.counts, options.budget);
  const probes = await probesOf(inspection, shipped, imaging);
  const held = Object.keys(await inspection.outputs({ ...model.file, readWeights: () => {} }, model.feeds));

  const targets: Manifest['targets'] = [];
  for (const { profile, budgetMs } of wanted) {
    await withTarget(
      precisionOf(model.file) === 'int8' ? profile : atPrecision(profile, 'float32'),
      async (target) => {
        const checks = await checkOn(target, model, probes, onProgress);
        targets.push({ ...(await timeOn(target, { ...shipped, held }, budgetMs, onProgress)), checks });
      },
      { onProgress },
    );
  }
  const setting = { profile: wanted[0].profile, held, outputs: probes[0].outputs, criteria };
  const quality = await assess(origin, shipped, imaging, setting, onProgress);
  const [runTargets, seed] = [
    verdictsOf(origin, isAsGiven),
    origin.isProven ? origin.run!.result.seed : null,
  ];
  const findings = { ...quality, targets, limits, runTargets, seed };
  return { ...(await layOut(model, probes, imaging, findings, tokenizer)), nodes: model.nodes };
}

/**
 * Writes a bundle: the model as one file, a manifest, a sample and examples. Nothing appears until its outputs are
 * checked on every target. A missed budget does not throw: the bundle is written, and `met` is false.
 */
export async function exportModel(
  given: ExportOptions,
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<ExportResult> {
  const options = parseOptions(exportOptions, given);
  const { out, force } = options;
  const profiles = options.profile?.map((name) => loadProfile(name));
  const source = findSource(await modelFile(options.model, onProgress), options.precision, onProgress);
  const [file, { run }] = [skimOnnxFile(source.path), source];
  const tokenizer = await tokenizerFor(file, options, onProgress);
  // Images and texts are brought to the size that a run had, and arrays are not.
  const hasOwnSize = options.data && run?.result.data?.arrays && !(tokenizer && mayBeText(options.data));
  const dimensions = new FreeDimensions(
    run && !hasOwnSize
      ? shapesFromGraph(file, options.shape, run.architecture.graph.inputs)
      : await shapesFromData(file, options, tokenizer),
  );
  const { folder = '', files: weights = [] } = file.externalData ?? {};
  const sources = [
    file.path,
    ...weights.map((name) => join(folder, name)),
    ...(tokenizer?.paths ?? []),
    ...pathsIn(exportOptions, { ...options, model: undefined }),
  ];
  return withDestination({ out, force, sources }, async (publish) => {
    const declared = dimensions.inputsOf(file);
    dimensions.checkAllUsed();
    const { manifest, contents, nodes } = await Inspection.with(dimensions, (inspection) =>
      waitingAtMost(options, onProgress, () =>
        bundle(inspection, { options, source, file, declared, profiles, tokenizer }, onProgress),
      ),
    );
    publish(contents);
    const files = { model: join(out, MODEL_FILE), manifest: join(out, MANIFEST_FILE) };
    return { source: source.path, nodes, ...manifest, out, files };
  });
}
