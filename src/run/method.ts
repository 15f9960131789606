/** What the driver asks of a command or a method. */
import type { z } from 'zod';
import type { Architecture } from '../graph/architecture.js';
import type { Assignment, Graph, Weights } from '../graph/ir.js';
import type { RunOptions } from '../options/run-options.js';
import type { SearchShape } from '../options/search-options.js';
import type { Findings, RunResult } from '../report/result.js';
import type { SearchState } from '../search/loop.js';
import type { OnProgress } from '../support/progress.js';
import type { Steps } from '../train/epochs.js';
import type { Learned, Trainer, TrainerParts } from '../train/trainer.js';
import type { Checkpoint, RunState } from './checkpoint.js';
import type { RunFolder } from './run-folder.js';
import type { Budgeted } from './targets.js';
import type { EpochStart, RunContext } from './training.js';

export interface RunRequest<Options> {
  run: RunFolder;
  /** With the defaults, and those of a resumed run. */
  options: Options;
  /** What this call named. */
  given: Partial<Record<keyof Options, unknown>>;
  onProgress: OnProgress;
}

/** A request of `search`, with a method's `Own` options. */
export type SearchRequest<Own extends z.ZodRawShape = Record<never, never>> = RunRequest<
  z.output<z.ZodObject<SearchShape & Own>> & { strategy?: string }
>;

/** One way of searching. */
export interface Method<Own extends z.ZodRawShape = Record<never, never>> {
  /** Its own options, which join those of `search`. */
  options: Own;
  /** In place of the usual ones. */
  defaults?: Partial<SearchRequest['options']>;
  /** For a sweep: the space whose table its runs share, and their budget where the grid has none. It may refuse. */
  inSweep?(options: Partial<SearchRequest<Own>['options']>): { space?: string; budget?: string[] };
  /** Checks the options, reads the data, and builds the supernet. It changes nothing in the run's folder. */
  prepare(request: SearchRequest<Own>): Promise<RunPlan>;
}

/**
 * A prepared run. Between two steps, all that it has learned is in the trainer and in a `SearchState`, which is what
 * makes a resumed run exact. Without `settle` it decides nothing, and only trains its `architecture`.
 */
export interface RunPlan extends Budgeted {
  context: RunContext;
  /** The options to save, where they are not the context's settings. */
  config?: RunOptions;
  /** The graph whose weights the run starts with. */
  graph: Graph;
  /** The network that it delivers, where that is known from the start. */
  architecture?: Architecture;
  /** The weights and the state of a new run. */
  init(): { weights: Weights } & Partial<RunState>;
  /** Work that comes before any step and changes the graph, and perhaps the data. The run starts afresh with the plan that it gives. */
  next?(): Promise<RunPlan>;
  /** Weights that the search moves with an optimiser of their own. */
  groups?: TrainerParts['groups'];
  /** The steps of one epoch of the search, which advance `state` in place. */
  steps?(trainer: Trainer, state: SearchState, start: EpochStart): Steps | Promise<Steps>;
  /** What else to try when the search diverges. */
  advice?: string;
  /** Turns what was learned into one network within the budgets. */
  settle?(state: SearchState, learned: Learned): Settled | Promise<Settled>;
  /** What it adds to the result. `weights` are those that it settled on. */
  findings?(state: SearchState, weights: Weights): Findings;
  /** Takes the place of recovery and delivery, in a run of several models. */
  deliver?(settled: Checkpoint): Promise<RunResult>;
  /** Work that follows the delivery, and adds to its result. */
  after?: (result: RunResult) => Promise<RunResult>;
}

export interface Settled {
  /** Absent where the plan has it already, or delivers by itself. */
  architecture?: Architecture;
  assignment?: Assignment;
  weights: Weights;
  /** What else changes with the network: its data, where it takes another size, and a part of the run's state. */
  context?: RunContext;
  state?: Partial<RunState>;
}
