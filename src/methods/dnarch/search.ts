/** `--strategy dnarch`: learns the kernel sizes, resolutions, widths and depth of the space `ccnn`. */
import { readArchitecture, type Architecture } from '../../graph/architecture.js';
import { countsOf, initialSizes, MEASURES, type Extent, type Measure } from '../../graph/extents.js';
import type { SizedSpace } from '../../graph/sized.js';
import { predict } from '../../latency/predict.js';
import { LONGEST_RESAMPLED } from '../../latency/sizes.js';
import { widthSurvey } from '../../latency/surveys.js';
import { sizingSchema } from '../../search/dnarch.js';
import { ccnn, sizedCcnn } from '../../spaces/ccnn.js';
import { InputError } from '../../support/errors.js';
import { sizedSupernet } from '../../train/kernel-network.js';
import { taskOf } from '../../train/task.js';
import type { Checkpoint } from '../../run/checkpoint.js';
import { deliver, type RunResult } from '../../run/deliver.js';
import { graphOfRun } from '../../run/fit.js';
import { saveTables, wishesOf, withTables } from '../../run/goals.js';
import { dataFor, problemFlags, problemOfData } from '../../options/problem.js';
import { searchOptions, type SearchRequest } from '../../commands/search-options.js';
import { prepareTraining } from '../../run/training.js';
import type { Goal } from '../../quality/verdict.js';
import { sizeFindings } from './findings.js';
import { learnSizes } from './learn.js';
import { sizeLimits } from './limits.js';
import { measureKernels } from './settle.js';

type Options = SearchRequest['options'];

const SPACE = 'ccnn';
const WIDTH_STEPS = [1, 2, 4, 8, 16];
/** The search is the only training, and masks need little warm-up. */
const DEFAULTS = { space: SPACE, searchEpochs: 10, warmup: 0.05 };
/** The matrices grow with the square of an axis. Beyond this length they make a search many times slower. */
const LONGEST_BY_DEFAULT = 256;
/** A shorter axis has too few frequencies to drop any. */
const SHORTEST_RESAMPLED = 8;

/** A resumed run has them in its saved options. */
function withDefaults({ run, options, given }: SearchRequest): Options {
  const usual = searchOptions.parse({});
  const isUnset = (name: keyof typeof DEFAULTS): boolean =>
    given[name] === undefined && options[name] === usual[name];
  const own = Object.entries(DEFAULTS).filter(([name]) => isUnset(name as keyof typeof DEFAULTS));
  const isBase = options.learn?.includes('none');
  return {
    ...options,
    ...(!run.checkpoint && Object.fromEntries(own)),
    strategy: 'dnarch',
    budget: options.budget ?? (isBase ? undefined : ['100%']),
  };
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

function measuresOf(
  { learn }: Options,
  lengths: readonly number[],
  { onProgress }: SearchRequest,
): Measure[] {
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
function pricesResampling(space: SizedSpace, { table, isAtHand }: Goal): boolean {
  if (isAtHand || !table) return true;
  const axes = space.extents.filter((each) => each.measures === 'resolution' && isLearnable(each));
  const halved = Object.fromEntries(axes.map(({ name, most }) => [name, most / 2]));
  const { missing } = predict(table, space.member(countsOf(space.extents, halved)).network);
  return !missing.some((key) => key.startsWith('MatMul'));
}

export async function searchSizes(request: SearchRequest): Promise<RunResult> {
  const { run, given, onProgress } = request;
  const options = withDefaults(request);
  checkOptions(options);
  const stepWas = run.checkpoint && sizingSchema.parse(run.checkpoint.state.search!.strategy).widthStep;
  if (run.checkpoint && stepWas !== options.widthStep)
    throw new InputError(
      `In ${run.path}, width-step was ${stepWas ?? 'not set'}. A resumed run cannot change it.`,
    );
  const data = await dataFor(options, { onProgress });
  const problem = problemOfData(data, options);
  const asked = measuresOf(options, problem.input.slice(1), request);
  const space = sizedCcnn(problem, options.widthStep);

  const supernet = sizedSupernet(space);
  const subject = {
    graph: ccnn(problem),
    isSpace: true,
    flags: problemFlags(SPACE, problem),
    survey: (batch: number) => widthSurvey(SPACE, problem, batch),
  };
  const { wishes, counts } = wishesOf(run, subject, options, given, true);
  const context = await prepareTraining(
    { run, data, graph: graphOfRun(run, supernet), task: taskOf(data) },
    { ...options, epochs: options.epochs ?? 0 },
    onProgress,
  );
  const { settings } = context;
  const targets = await withTables(wishes, subject, onProgress);
  const blind = targets.find(
    (goal, index) => asked.includes('resolution') && wishes[index].budget && !pricesResampling(space, goal),
  );
  if (blind) {
    const cause = `The table of ${blind.profile.name} has no times for resampling`;
    const advice = `To add them, run on its device: profile-device ${subject.flags}`;
    if (options.learn) throw new InputError(`${cause}, which --learn resolution needs. ${advice}`);
    onProgress({ type: 'warning', message: `${cause}, so resolutions are not learned. ${advice}` });
  }
  const measures = asked.filter((measure) => !blind || measure !== 'resolution');
  const sizes = initialSizes(
    space.extents.filter((each) => measures.includes(each.measures) && isLearnable(each)),
  );
  if (measures.includes('resolution') && counts.some(({ unit }) => unit === 'params'))
    onProgress({
      type: 'warning',
      message:
        'Resampling stores matrices, which a budget of parameters does not count. To bound the size of the file, leave resolution out of --learn.',
    });
  const { goals, limits } = sizeLimits(
    { space, sizes, wishes, targets, counts, verify: options.verify },
    onProgress,
  );
  run.begin(settings);
  saveTables(run, targets);

  async function learned(): Promise<[Architecture, Checkpoint]> {
    if (run.checkpoint?.state.assignment) return [readArchitecture(run.file('architecture')), run.checkpoint];
    const { model, state } = await learnSizes(context, { space, supernet, sizes, limits, settings });
    return [
      { choices: {}, graph: model.graph },
      { state: { ...state, assignment: {} }, learned: { weights: model.weights, optimizer: new Map() } },
    ];
  }
  const [architecture, checkpoint] = await learned();
  const dnarch = sizeFindings(space, measures, limits, sizingSchema.parse(checkpoint.state.search!.strategy));
  for (const goal of goals.targets) await measureKernels(architecture.graph, goal, goals.verify, onProgress);
  return deliver(context, architecture, checkpoint, goals, { dnarch });
}
