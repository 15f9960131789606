import { z } from 'zod';
import { readArchitecture } from '../graph/architecture.js';
import type { Hooks } from '../options/options.js';
import { trainOptions } from '../options/train-options.js';
import type { RunResult } from '../report/result.js';
import { drive } from '../run/driver.js';
import type { RunPlan, RunRequest } from '../run/method.js';
import { firstWeights, startingPoint } from '../run/starting-point.js';
import { metersOf, targetsOf, withBudgets } from '../run/targets.js';
import { prepareTraining } from '../run/training.js';
import { InputError } from '../support/errors.js';

export { trainOptions };

/** `architecture` can be left out only when a run is resumed. */
export type TrainOptions = Partial<z.input<typeof trainOptions>>;

async function prepare(request: RunRequest<z.output<typeof trainOptions>>): Promise<RunPlan> {
  const { run, options, given, onProgress } = request;
  if (options.budget?.some((text) => text.includes('%')))
    throw new InputError(
      'For train, --budget must be a time or a count, such as 0.8ms: there is no space to take a share of.',
    );
  const kept = run.checkpoint && readArchitecture(run.file('architecture'));
  const named = given.architecture ? 'ARCH' : undefined;
  const { architecture, weights, ...job } = await startingPoint(run, options, { kept, named }, onProgress);
  const { graph } = architecture;
  const targets = await targetsOf(request, options, { graph, flags: '--model MODEL', isFinal: true });
  return {
    context: await prepareTraining({ run, graph, ...job }, options, onProgress),
    ...withBudgets(targets, options.budget, metersOf(graph), onProgress),
    graph,
    architecture,
    init: () => ({ weights: weights ?? firstWeights(architecture, options.seed) }),
  };
}

/** Trains one network, exports it, checks its outputs and times it. */
export function train(given: TrainOptions, hooks: Hooks = {}): Promise<RunResult> {
  return drive('train', trainOptions, given, hooks, prepare);
}
