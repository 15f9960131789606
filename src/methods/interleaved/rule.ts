/**
 * Interleaving multi-task search. To ProxylessNAS's step, the supernets of all tasks and rounds look like one: its
 * weight step runs the chain, and its gradient by the gates is the hypergradient.
 */
import { z } from 'zod';
import { shuffledBatches, type Augmentation, type Batch } from '../../data/batches.js';
import type { Dataset } from '../../data/dataset.js';
import { optionsSchema } from '../../search/logits.js';
import { proxyless } from '../../search/proxyless.js';
import type { StepRule, Supernet } from '../../search/strategy.js';
import { argMax, mean, sum } from '../../support/numbers.js';
import { Random } from '../../support/random.js';
import type { TrainingSettings } from '../../train/settings.js';
import { Stage, type StagePlan } from '../../train/stages.js';
import { inputsOf } from '../../train/task.js';
import type { Gradients, Trainer } from '../../train/trainer.js';
import { chainOf, validationLoss, type Coupling, type Turn } from './chain.js';
import { hypergradient } from './hypergradient.js';
import { viewSets } from './mmd.js';

/** The length of the move in a finite difference, as in DARTS. Float32 would drown a much shorter one. */
const REACH = 0.01;
/** The share of a new validation loss in its task's running mean. */
const SCALE_RATE = 0.1;
/** Keeps a task that is solved from ruling the others. */
const LEAST_SCALE = 1e-3;

const stateSchema = z.strictObject({
  options: optionsSchema,
  /** The batches that each task has given. */
  drawn: z.strictObject({ train: z.int().nonnegative(), validation: z.int().nonnegative() }),
  /** By task, the running mean of its validation loss. */
  scales: z.array(z.number()),
});
type State = z.infer<typeof stateSchema>;
type Split = keyof State['drawn'];

export interface Interleaving extends Coupling, Pick<TrainingSettings, 'seed' | 'batchSize'> {
  firstOrder: boolean;
}

/** The task with the most training images. An epoch is one of its epochs, and the search loop draws its batches. */
export function pacemakerOf(tasks: Dataset[]): number {
  return argMax(tasks.map(({ train }) => train.count));
}

/** The labelled images that a step takes from the other tasks. */
export function imagesBeside(tasks: Dataset[], batchSize: number, isJudging: boolean): number {
  const others = tasks.toSpliced(pacemakerOf(tasks), 1);
  const splits = others.flatMap(({ train, validation }) => (isJudging ? [train, validation] : train));
  return sum(splits.map(({ count }) => Math.min(count, batchSize)));
}

/** Each task scales its inputs in its own way, and an encoder must see another task's at their own scale. */
function asInput({ graph, task }: StagePlan, batch: Batch): Batch {
  const [{ values }] = inputsOf(graph, task, batch);
  return { ...batch, inputs: [{ ...batch.inputs[0], values }] };
}

function gradientsOf(loss: number, byOption: number[][] = []): Gradients {
  return { loss, byOption, byMask: new Map(), byGain: new Map(), byKnob: new Map(), byParameter: new Map() };
}

/** For one run of a search, whose supernet must be a trainer of the plans' `joinedGraph`. */
export function interleavedRule(
  tasks: (Dataset & { augment: Augmentation })[],
  plans: StagePlan[],
  settings: Interleaving,
): StepRule<State> {
  const { seed, batchSize, transferSets, transferViews } = settings;
  const pacemaker = pacemakerOf(tasks);
  const streams: Partial<Record<Split, Iterator<Batch, never>[]>> = {};
  function batchesBeside(given: Batch, split: Split, { drawn }: State): Batch[] {
    streams[split] ??= tasks.map((data, task) =>
      shuffledBatches(
        data[split],
        { batchSize, augment: split === 'train' ? data.augment : 'none' },
        new Random(seed, 'task', task, split),
        drawn[split],
      ),
    );
    drawn[split]++;
    return streams[split].map((stream, task) => (task === pacemaker ? given : stream.next().value));
  }

  return {
    schema: stateSchema,
    init: (space, tuning) => ({
      options: proxyless.init(space, tuning),
      drawn: { train: 0, validation: 0 },
      scales: [],
    }),
    step(before, context) {
      const state = structuredClone(before);
      const { rate, random } = context;
      const trainer = context.supernet as Trainer;
      const stages = plans.map((_, place) => new Stage(trainer, plans, place));
      const batches = batchesBeside(context.batch, 'train', state);
      const views = (settings.encoderLoss === 'weighted-sum' ? [] : stages.slice(1)).map(
        ({ plan }, previous) =>
          viewSets(
            [stages[previous].plan, plan].map((each) => asInput(each, batches[each.index])),
            transferSets,
            transferViews,
            random,
          ),
      );

      function train(turn: Turn): Gradients {
        const losses: number[] = [];
        for (const link of chainOf(turn, views, settings, (task, loss) => (losses[task] = loss))) {
          for (const [key, gradient] of link.slopes(new Map(), link.learns, false).weights)
            trainer.descend(key, gradient, rate);
        }
        return gradientsOf(mean(losses));
      }

      function scaleOf(task: number, loss: number): number {
        const usual = state.scales[task] ?? loss;
        return Math.max(LEAST_SCALE, (state.scales[task] = usual + SCALE_RATE * (loss - usual)));
      }

      function judge(turn: Turn, batch: Batch): Gradients {
        const { loss, architecture } = hypergradient(
          settings.firstOrder ? [] : chainOf(turn, views, settings),
          validationLoss({ ...turn, batches: batchesBeside(batch, 'validation', state) }, scaleOf),
          { start: (key) => trainer.read(key), rate, reach: REACH },
        );
        return gradientsOf(
          loss,
          turn.options!.map(({ length }) => architecture.splice(0, length)),
        );
      }

      const supernet: Supernet = {
        graph: trainer.graph,
        score: (batch, route) => trainer.score(batch, route),
        differentiate(batch, route, { options }) {
          const turn = { stages, batches, route, options };
          return options ? judge(turn, batch) : train(turn);
        },
      };
      const { state: options, loss } = proxyless.step(state.options, { ...context, supernet });
      return { state: { ...state, options }, loss };
    },
    logits: ({ options }) => proxyless.logits(options),
    validates: true,
  };
}
