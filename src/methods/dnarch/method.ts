/**
 * `--strategy dnarch`: learns the kernel sizes, resolutions, widths and depth of the space `ccnn`.
 *
 * Unlike the paper (Romero and Zeghidour, 2023), it convolves directly, as runtimes do, so the base kernels are local.
 * It has ReLU for GELU, batch norms after the pointwise layers and no dropout, so that masks and norms fold into the
 * weights. It learns the trunk's width too, so that no channel is carried along unused.
 */
import { countsOf, initialSizes, MEASURES, type Extent, type Measure } from '../../graph/extents.js';
import type { SizedSpace } from '../../graph/sized.js';
import { predict } from '../../latency/predict.js';
import { LONGEST_RESAMPLED } from '../../latency/sizes.js';
import { widthSurvey } from '../../latency/surveys.js';
import { dataFor, problemFlags, problemOfData } from '../../options/problem.js';
import type { RunTarget } from '../../quality/verdict.js';
import type { Method, RunPlan, SearchRequest } from '../../run/method.js';
import { profileTargets, targetsOf } from '../../run/targets.js';
import { prepareTraining } from '../../run/training.js';
import { parseBudget } from '../../search/budget.js';
import { ccnn, sizedCcnn } from '../../spaces/ccnn.js';
import { InputError } from '../../support/errors.js';
import type { OnProgress } from '../../support/progress.js';
import { sizedSupernet } from '../../train/kernel-network.js';
import { sizeBudgets } from './budgets.js';
import { dnarchOptions } from './options.js';
import { planSizes } from './plan.js';
import { sizingSchema } from './step.js';

type Options = SearchRequest<typeof dnarchOptions>['options'];

const SPACE = 'ccnn';
const WIDTH_STEPS = [1, 2, 4, 8, 16];
/** The matrices grow with the square of an axis. Beyond this length they make a search many times slower. */
const LONGEST_BY_DEFAULT = 256;
/** A shorter axis has too few frequencies to drop any. */
const SHORTEST_RESAMPLED = 8;

function usualBudget({ learn }: Pick<Options, 'learn'>): string[] | undefined {
  return learn?.includes('none') ? undefined : ['100%'];
}

function checkOptions({ space, learn = [], decisions, sparsity, widthStep, searchEpochs }: Options): void {
  if (space !== SPACE)
    throw new InputError(`dnarch learns sizes, which only the space ${SPACE} has, but --space is ${space}.`);
  if (decisions || sparsity)
    throw new InputError(
      `dnarch takes no ${decisions ? '--decisions' : '--sparsity'}. --learn names the sizes that it decides.`,
    );
  if (learn.includes('none') && learn.length > 1)
    throw new InputError('--learn none trains the base network, and goes with no other --learn.');
  if (widthStep && !WIDTH_STEPS.includes(widthStep))
    throw new InputError(`For dnarch, --width-step must be one of ${WIDTH_STEPS.join(', ')}.`);
  if (searchEpochs < 2 && !learn.includes('none'))
    throw new InputError(
      'dnarch settles its sizes before the last epoch, so --search-epochs must be 2 or more.',
    );
}

function measuresOf({ learn }: Options, lengths: readonly number[], onProgress: OnProgress): Measure[] {
  const longest = Math.max(...lengths);
  if (learn?.includes('resolution') && longest > LONGEST_RESAMPLED)
    throw new InputError(
      `--learn resolution takes axes of up to ${LONGEST_RESAMPLED} values, but the data has one of ${longest}.`,
    );
  if (learn) return MEASURES.filter((measure) => learn.includes(measure));
  if (longest <= LONGEST_BY_DEFAULT) return [...MEASURES];
  const message = `Resampling an axis of ${longest} values is slow, so resolutions are learned only where --learn names them.`;
  onProgress({ type: 'note', message });
  return MEASURES.filter((measure) => measure !== 'resolution');
}

function isLearnable({ measures, most }: Extent): boolean {
  return measures !== 'resolution' || most >= SHORTEST_RESAMPLED;
}

/** A target that is at hand can measure whatever its table lacks. */
function pricesResampling(space: SizedSpace, { table, isAtHand }: RunTarget): boolean {
  if (isAtHand || !table) return true;
  const axes = space.extents.filter((each) => each.measures === 'resolution' && isLearnable(each));
  const halved = Object.fromEntries(axes.map(({ name, most }) => [name, most / 2]));
  const { missing } = predict(table, space.member(countsOf(space.extents, halved)).network);
  return !missing.some((key) => key.startsWith('MatMul'));
}

async function prepare(request: SearchRequest<typeof dnarchOptions>): Promise<RunPlan> {
  const { run, onProgress } = request;
  const { budget = usualBudget(request.options), epochs = 0 } = request.options;
  const options = { ...request.options, budget, epochs };
  checkOptions(options);
  const stepWas = run.checkpoint && sizingSchema.parse(run.checkpoint.state.search!.strategy).widthStep;
  if (run.checkpoint && stepWas !== options.widthStep)
    throw new InputError(
      `In ${run.path}, width-step was ${stepWas ?? 'not set'}. A resumed run cannot change it.`,
    );
  const data = await dataFor(options, { digest: run.dataDigest, onProgress });
  const problem = problemOfData(data, options);
  const asked = measuresOf(options, problem.input.slice(1), onProgress);
  const space = sizedCcnn(problem, options.widthStep);

  const graph = sizedSupernet(space);
  const subject = {
    graph: ccnn(problem),
    isSpace: true,
    flags: problemFlags(SPACE, problem),
    survey: (batch: number) => widthSurvey(SPACE, problem, batch),
  };
  const targets = await targetsOf(request, options, subject);
  const context = await prepareTraining({ run, data, graph }, options, onProgress);
  await profileTargets(targets, subject, onProgress);
  const blind = targets.find(
    (target) => asked.includes('resolution') && target.asked && !pricesResampling(space, target),
  );
  if (blind) {
    const cause = `The table of ${blind.profile.name} has no times for resampling`;
    const advice = `To add them, run on its device: profile-device ${subject.flags}`;
    if (options.learn) throw new InputError(`${cause}, which --learn resolution needs. ${advice}`);
    onProgress({ type: 'warning', message: `${cause}, so resolutions are not learned. ${advice}` });
  }
  const measures = asked.filter((measure) => !blind || measure !== 'resolution');
  const start = initialSizes(
    space.extents.filter((each) => measures.includes(each.measures) && isLearnable(each)),
  );
  if (measures.includes('resolution') && budget?.some((text) => parseBudget(text)!.unit === 'params'))
    onProgress({
      type: 'warning',
      message:
        'Resampling stores matrices, which a budget of parameters does not count. To bound the size of the file, leave resolution out of --learn.',
    });
  const budgeted = sizeBudgets(space, start, targets, options.budget, onProgress);
  return planSizes(context, { ...budgeted, space, graph, measures, start });
}

export const dnarchMethod: Method<typeof dnarchOptions> = {
  options: dnarchOptions,
  // The search is the only training, and masks need little warm-up.
  defaults: { space: SPACE, searchEpochs: 10, warmup: 0.05 },
  inSweep({ space = SPACE, learn }) {
    if (space === SPACE) return { space, budget: usualBudget({ learn }) };
    throw new InputError(`dnarch searches only the space ${SPACE}, but space is ${space}.`);
  },
  prepare,
};
