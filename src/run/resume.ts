/** What must hold for a run to go on from its checkpoint. */
import { isDeepStrictEqual } from 'node:util';
import type { Graph } from '../graph/ir.js';
import { SPACE_NAMES } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { product } from '../support/numbers.js';
import { epochsDone, type Checkpoint, type RunState } from './checkpoint.js';
import type { Config } from '../options/config.js';
import { kebabCase } from '../options/options.js';

/** A checkpoint means nothing under other values of these, so it records them. */
const FIXED = [
  'space',
  'strategy',
  'decisions',
  'budget',
  'precision',
  'sparsity',
  'learn',
  'seed',
  'optimizer',
  'mean',
  'std',
  'task',
  'mask',
  'xdLayers',
  'xdDepth',
  'xdOptimizer',
];
/** These would only falsify the saved config once the search is over. */
const OF_THE_SEARCH = [
  'searchEpochs',
  'warmup',
  'paths',
  'priceBy',
  'archEvery',
  'archLearningRate',
  'gateLearningRate',
  'temperature',
  'finalTemperature',
  'samples',
  'gap',
  'soft',
  'mixerRule',
  'jitter',
  'repair',
  'lambda',
  'widthStep',
  'sizeLearningRate',
  'xdLearningRate',
  'xdMomentum',
];

/** So would these, once the run is finished and gets no more epochs. */
const OF_THE_TRAINING = [
  'batchSize',
  'learningRate',
  'weightDecay',
  'momentum',
  'augment',
  'sgs',
  'sgsK',
  'sgsEvery',
];

/** A list of one value is the same as that value. */
function plain(value: unknown): unknown {
  return Array.isArray(value) ? value.join(', ') : value;
}

function isOwnSpace({ space }: Config): boolean {
  return typeof space === 'string' && !SPACE_NAMES.includes(space);
}

/** A space of the user's own is known by its graph's name, which has a digest, wherever its file lies. */
export function fixedOptions(given: Config, graph: Graph): RunState['options'] {
  const options: Config = isOwnSpace(given) ? { ...given, space: graph.name } : given;
  return Object.fromEntries(
    FIXED.flatMap((name) =>
      options[name] === undefined ? [] : [[name, plain(options[name]) as string | number]],
    ),
  );
}

export function checkResumedOptions(
  out: string,
  { state }: Checkpoint,
  saved: Config,
  options: Config,
  isFinished: boolean,
): void {
  function checkKept(names: string[], before: Config, reason: string): void {
    const name = names.find((each) => plain(options[each]) !== plain(before[each]));
    if (!name) return;
    const [was, now] = [before[name], options[name]].map(
      (value) => JSON.stringify(plain(value)) ?? 'not set',
    );
    throw new InputError(`In ${out}, ${kebabCase(name)} was ${was}. ${reason} cannot change it to ${now}.`);
  }
  checkKept(
    FIXED.filter((name) => name !== 'space' || !isOwnSpace(options)),
    state.options,
    'A resumed run',
  );
  // A config of an earlier version may lack a switch, which was then off.
  checkKept(
    ['bgr', 'labels', 'reshuffle'].filter((name) => name in saved || options[name]),
    saved,
    'A resumed run',
  );
  if (state.assignment) checkKept(OF_THE_SEARCH, saved, 'Its search is over, so a resumed run');
  if (isFinished && epochsDone(state, 'train') === options.epochs)
    checkKept(
      OF_THE_TRAINING.filter((name) => name in saved || (name.startsWith('sgs') && options[name])),
      saved,
      'It is finished, so without more --epochs, a resumed run',
    );
  for (const [name, phase] of [
    ['searchEpochs', 'search'],
    ['epochs', 'train'],
  ] as const) {
    const done = epochsDone(state, phase);
    if (done > Number(options[name]))
      throw new InputError(`${out} has finished ${done} epochs, so --${kebabCase(name)} cannot be lower.`);
  }
}

/** A run keeps its own copy of its table and architecture. Naming them again is fine, wherever they lie now. */
export function checkSameInput(out: string, what: string, given: unknown, kept: unknown): void {
  if (!isDeepStrictEqual(given, kept))
    throw new InputError(`The run in ${out} was started with another ${what}. Leave that out to resume it.`);
}

export function checkSameSpace(out: string, { state }: Checkpoint, options: Config, graph: Graph): void {
  if (isOwnSpace(options) && state.options.space !== graph.name)
    throw new InputError(
      `The run in ${out} was started with another space than ${String(options.space)} describes now. Name the earlier one with --space to resume it.`,
    );
}

export function checkWeightsFit(path: string, { learned }: Checkpoint, graph: Graph): void {
  const misfit = Object.entries(graph.weights).find(
    ([name, shape]) => learned.weights.get(name)?.length !== product(shape),
  );
  if (misfit)
    throw new InputError(
      `The checkpoint ${path} is of another network than ${graph.name}: "${misfit[0]}" does not fit.`,
    );
}
