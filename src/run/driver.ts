/** The one run behind `search`, `prune` and `train`: learn, settle, recover, deliver. */
import type { z } from 'zod';
import { writeArchitecture, type Architecture } from '../graph/architecture.js';
import { fixedBatch } from '../graph/ir.js';
import { constantsOf } from '../graph/weights.js';
import type { Hooks } from '../options/options.js';
import type { RunOptions } from '../options/run-options.js';
import { batchOf } from '../quality/check.js';
import type { RunResult } from '../report/result.js';
import { waitingAtMost } from '../runtime/patience.js';
import { ignoreProgress } from '../support/progress.js';
import { estimateStatistics, evaluate } from '../train/evaluate.js';
import { SGS_DEFAULTS } from '../train/settings.js';
import type { Checkpoint } from './checkpoint.js';
import { deliver, type Trained } from './deliver.js';
import { meterFor, triedCriteria } from './grading.js';
import type { RunPlan, RunRequest } from './method.js';
import { RunFolder } from './run-folder.js';
import { measureResult, saveTables } from './targets.js';
import {
  plainSteps,
  runEpochs,
  saveCheckpoint,
  saveTrainer,
  withTrainer,
  type RunContext,
} from './training.js';
import { learnedAnswer } from './transfer.js';
import { tune } from './tuning.js';

const CHECKED_IMAGES = 32;

function firstCheckpoint(plan: RunPlan): Checkpoint {
  const { data, fixed, task } = plan.context;
  const rateFactors = task.rateFactors && Object.fromEntries(task.rateFactors);
  const { weights, ...own } = plan.init();
  return {
    state: { dataDigest: data.digest, options: fixed, history: [], rateFactors, ...own },
    learned: { weights, optimizer: new Map() },
  };
}

/** Trains the supernet for the epochs of the search that it still lacks. */
async function learn(plan: RunPlan, { state, learned }: Checkpoint): Promise<Checkpoint> {
  if (!plan.steps) return { state, learned };
  const { context, graph, architecture, groups, advice } = plan;
  return withTrainer(
    context,
    { graph, masks: architecture?.masks, groups, advice },
    learned,
    async (trainer) => ({
      state: await runEpochs(context, 'search', trainer, state, (start) =>
        plan.steps!(trainer, state.search!, start),
      ),
      learned: trainer.save(),
    }),
  );
}

async function settle(
  plan: RunPlan,
  { state, learned }: Checkpoint,
): Promise<[RunPlan, Architecture | undefined, Checkpoint]> {
  const {
    architecture = plan.architecture,
    assignment = {},
    context = plan.context,
    state: changed,
    weights,
  } = await plan.settle!(state.search!, learned);
  const search = state.search && { ...state.search, gates: undefined };
  return [
    { ...plan, context: { ...context, criteria: plan.context.criteria } },
    architecture,
    {
      state: { ...state, ...changed, position: undefined, search, assignment },
      learned: { weights, optimizer: new Map() },
    },
  ];
}

/** Trains the network for the epochs that it still lacks, and scores it. */
async function recover(context: RunContext, architecture: Architecture, given: Checkpoint): Promise<Trained> {
  const { data, settings, onProgress } = context;
  const { batchSize, sgs, sgsEvery = SGS_DEFAULTS.every, epochs } = settings;
  const isRefitted = (given.state.refit ?? given.state.from) !== undefined;
  const start = isRefitted ? await tune(context, architecture, given) : given;
  return withTrainer(context, architecture, start.learned, async (trainer) => {
    const state = isRefitted
      ? start.state
      : await runEpochs(context, 'train', trainer, start.state, plainSteps(trainer));
    await estimateStatistics(trainer, data.train, settings, onProgress);
    const validation = await evaluate(trainer, data.validation, batchSize, 'Validating', onProgress);
    const meter = meterFor(context, architecture.graph);
    const test = await evaluate(trainer, data.test, batchSize, 'Testing', onProgress, meter);
    saveTrainer(context, trainer, state);
    const { weights, optimizer } = trainer.save();
    if (sgs && epochs > 0 && ![...optimizer.values()].some(({ scaling }) => scaling)) {
      const message = `--sgs had no effect on the final training: no convolution with more than one tap trained for over ${sgsEvery} steps (--sgs-every).`;
      onProgress({ type: 'warning', message });
    }
    const batch = batchOf(
      data.validation,
      fixedBatch(architecture.graph) ?? Math.min(CHECKED_IMAGES, batchSize),
    );
    return { architecture, state, weights, validation, test, meter, batch, expected: trainer.outputs(batch) };
  });
}

/** The architecture goes first, since a checkpoint of it is of no use without it. */
function store(
  { context, graph }: RunPlan,
  architecture: Architecture | undefined,
  checkpoint: Checkpoint,
): void {
  const { run } = context;
  if (architecture) {
    const constants = constantsOf(architecture.graph, checkpoint.learned.weights);
    writeArchitecture(run.file('architecture'), { ...architecture, constants });
  }
  if (checkpoint !== run.checkpoint) saveCheckpoint(context, architecture?.graph ?? graph, checkpoint);
}

async function follow(plan: RunPlan): Promise<RunResult> {
  const { context, after } = plan;
  const { run, onProgress } = context;
  // A plan that delivers by itself has no one network to try them on.
  context.criteria = await triedCriteria(context, plan.deliver ? undefined : plan.graph);
  run.begin(plan.config ?? context.settings);
  if (context.data.tokenizer)
    run.keepTokenizer(context.data.tokenizer.filesFor(learnedAnswer(context, plan.graph)));
  saveTables(run, plan.targets);
  let checkpoint = run.checkpoint ?? firstCheckpoint(plan);
  let architecture = plan.architecture ?? context.settled;
  store(plan, architecture, checkpoint);
  if (plan.next) {
    plan = await plan.next();
    saveTables(run, plan.targets);
    store(plan, architecture, (checkpoint = firstCheckpoint(plan)));
  }
  if (plan.settle && !checkpoint.state.assignment) {
    [plan, architecture, checkpoint] = await settle(plan, await learn(plan, checkpoint));
    store(plan, architecture, checkpoint);
  }
  if (plan.deliver) return plan.deliver(checkpoint);
  for (const target of plan.targets) await measureResult(target, architecture!.graph, onProgress);
  const findings = plan.findings?.(checkpoint.state.search!, checkpoint.learned.weights);
  const result = await deliver(
    plan.context,
    await recover(plan.context, architecture!, checkpoint),
    plan,
    findings,
  );
  return after ? after(result) : result;
}

/** Opens or resumes the folder of a run, lets `prepare` plan it, and takes it from wherever it stands to its result. */
export function drive<S extends z.ZodObject & z.ZodType<Omit<RunOptions, 'epochs' | 'optimizer'>>>(
  command: 'search' | 'prune' | 'train',
  schema: S,
  given: Partial<z.input<S>>,
  { onProgress = ignoreProgress }: Hooks,
  prepare: (request: RunRequest<z.output<S>>) => Promise<RunPlan>,
): Promise<RunResult> {
  return RunFolder.with(command, schema, given, (run, options) =>
    waitingAtMost(options, onProgress, async () =>
      follow(await prepare({ run, options, given: given as RunRequest<z.output<S>>['given'], onProgress })),
    ),
  );
}
