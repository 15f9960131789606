/** The quality check of a bundle: what its run found, and what this export did to the model. */
import { cardOf } from '../graph/card.js';
import type { OnnxFile } from '../onnx/file.js';
import { storedTensors } from '../onnx/nodes.js';
import { FLOAT, numbersOf as storedNumbers } from '../onnx/proto.js';
import { metadataOf } from '../onnx/signature.js';
import { precisionOf } from '../onnx/traits.js';
import { fileGivesRank } from '../quality/class-number.js';
import { graded, isLikeness, unitOfLoss, worstOf, type Figure, type QualityCheck } from '../quality/grade.js';
import { figureOfScores, judgedOf, QualityMeter, type Criteria, type Judged } from '../quality/meter.js';
import type { RunResult } from '../report/result.js';
import { InputError, listSome } from '../support/errors.js';
import type { Converted } from './convert.js';
import { endsOf, type Imaging } from './images.js';
import { numbersOf, type Outputs } from './reference.js';
import type { Origin } from './source.js';

/** Two figures of one model on the same examples differ by no more, whichever runtime computed them. */
const SAME_FIGURE = 0.005;

/** `outputs` are those of one run of the model, and `names` the ones that are followed. */
export function judgedFor(
  model: Pick<Converted, 'file' | 'feeds'>,
  { outputs, names }: { outputs: Outputs; names: string[] },
  imaging: Imaging | undefined,
): Judged {
  const about = {
    task: imaging?.task ?? { labels: 'none' as const },
    data: imaging?.data,
    classNames: cardOf(metadataOf(model.file))?.classNames,
  };
  const judged = judgedOf(endsOf(model, names), (name) => outputs[name]?.shape ?? [], about);
  return { ...judged, givesRank: fileGivesRank(model.file, names[0]) };
}

export function meterOf(
  model: Pick<Converted, 'file' | 'feeds'>,
  followed: { outputs: Outputs; names: string[] },
  imaging: Imaging | undefined,
  against: QualityCheck['against'],
  criteria: Criteria,
): QualityMeter {
  return new QualityMeter(judgedFor(model, followed, imaging), against, criteria);
}

function brokenOutput(outputs: Outputs): string | undefined {
  return Object.keys(outputs).find((name) => numbersOf(outputs[name])?.some(Number.isNaN));
}

/** `inputs` says in words what gave these outputs. */
export function faultIn(outputs: Outputs, inputs: string): string | undefined {
  const name = brokenOutput(outputs);
  return name && `The output "${name}" is NaN on ${inputs}.`;
}

/** Refuses a model whose outputs are NaN because its weights are, since no input can then help. */
export function checkWeights(file: OnnxFile, outputs: Outputs): void {
  const name = brokenOutput(outputs);
  if (name === undefined) return;
  const weights = storedTensors(file.graph).filter(
    (tensor) => tensor.dataType === FLOAT && Float32Array.from(storedNumbers(tensor)).some(Number.isNaN),
  );
  if (weights.length === 0) return;
  throw new InputError(
    `${file.path} gives NaN in its output "${name}". Its training probably diverged, so save it from an earlier ` +
      `checkpoint. These weights hold NaN:\n${listSome(weights.map((tensor) => tensor.name || 'a constant'))}`,
  );
}

/** A pruning by a release without the check has the figures for one, if its data had labels. */
function earlierFigures({ metrics, original, data, int8 }: RunResult, isFloat: boolean): Figure[] {
  if (!original) return [];
  const [accuracy, after] =
    int8 && isFloat ? [int8.floatTestAccuracy, int8.floatTest] : [metrics.testAccuracy, metrics.test];
  if (after) return figureOfScores({ after, before: original.test, baseline: metrics.baseline });
  if (accuracy === null || original.testAccuracy === null) return [];
  return [
    {
      metric: 'accuracy',
      before: original.testAccuracy,
      after: accuracy,
      chance: data?.classes ? 1 / data.classes : 0,
    },
  ];
}

/** What the run found of the model that is exported, or of the float32 one that it is quantised from. */
function checkOfRun({ run, isProven }: Origin, isFloat: boolean, maxLoss?: number): QualityCheck | undefined {
  if (!run || !isProven) return undefined;
  const { result } = run;
  const lowered = result.int8 ?? result.float16;
  const stored = lowered && isFloat ? lowered.floatQualityCheck : result.qualityCheck;
  if (stored) return graded(stored, maxLoss);
  const [figure] = earlierFigures(result, isFloat);
  return figure && graded({ ...figure, against: 'original', examples: null }, maxLoss);
}

/** What quantising loses adds to what pruning lost. */
function chained(ofRun: QualityCheck, fresh: QualityCheck, maxLoss?: number): QualityCheck[] {
  if (ofRun.against !== 'original' || fresh.against !== 'float32' || ofRun.metric !== fresh.metric) return [];
  const { metric, before, chance } = ofRun;
  const detail = `pruning lost ${ofRun.lost.toFixed(1)} ${unitOfLoss(metric)}, and the lower precision ${fresh.lost.toFixed(1)}`;
  const after = isLikeness(fresh) ? Math.max(0, ofRun.after + fresh.after - 1) : fresh.after;
  if (!isLikeness(fresh) && Math.abs(ofRun.after - fresh.before) > SAME_FIGURE) return [];
  return [
    graded({ metric, before, after, chance, against: 'original', examples: fresh.examples, detail }, maxLoss),
  ];
}

interface Findings {
  /** On the test split, against the float32 model or the trivial baseline. */
  fresh?: QualityCheck;
  fault?: string;
}

/** Null where nothing is known: for a pruning without labels by an earlier release, or outputs that cannot be compared. */
export function checkOfBundle(
  origin: Origin,
  { file, difference }: Converted,
  { fresh, fault }: Findings,
  { maxLoss, metric, truths, outputKind }: Criteria,
): QualityCheck | null {
  const isRunsOwn = precisionOf(file) !== 'float32' && origin.floatPath !== undefined;
  const isFloat = !isRunsOwn && (precisionOf(file) !== 'int8' || fresh?.against === 'float32');
  const ofRun = checkOfRun(origin, isFloat, maxLoss);
  const isPruned = origin.isProven && origin.run!.result.original !== undefined;
  const likeness = { metric: 'fidelity', before: 1, chance: 0, against: 'source', examples: 0 } as const;
  if (fault) return graded({ ...likeness, after: 0, examples: null, fault }, maxLoss);
  if ((truths ?? outputKind) && fresh?.against !== 'float32')
    throw new InputError(
      '--boxes and --output-kind are for comparing two models, as --precision int8 and "trimtab compare" do. Leave them out.',
    );
  const checks = [
    ...(ofRun && fresh && isFloat ? chained(ofRun, fresh, maxLoss) : []),
    // That a pruned model beats the baseline says less than how it stands to its original.
    ...(isPruned && ofRun && !metric ? [ofRun] : []),
    ...(fresh && !(isPruned && ofRun && !metric && fresh.against === 'baseline') ? [fresh] : []),
    ...(ofRun ? [ofRun] : []),
  ];
  if (checks.length > 0) return worstOf(checks);
  if (!isPruned && difference !== null)
    return graded(
      { ...likeness, after: 1 - difference, detail: 'only the export itself is judged' },
      maxLoss,
    );
  if (maxLoss === undefined) return null;
  throw new InputError(
    `--max-loss needs a figure, but nothing shows the quality of ${file.path}. Use "trimtab compare" with its original and --data.`,
  );
}
