/** The options that travel as they are. None names a file, a machine or code. */
import { z } from 'zod';
import { pruneOptions } from '../../commands/prune.js';
import { searchOptions } from '../../methods/registry.js';
import type { Config } from '../../options/config.js';

export const COMMANDS = ['search', 'prune'] as const;
export type Command = (typeof COMMANDS)[number];

/** An option that is not listed here never reaches a worker. */
export const SETTINGS = Object.values({
  goal: 'budget precision sparsity widthStep priceBy repair verify',
  problem: 'input classes task mask shape mean std bgr labels',
  training: 'seed epochs batchSize optimizer learningRate momentum weightDecay augment checkpointEvery',
  sgs: 'sgs sgsK sgsEvery',
  search: 'strategy decisions searchEpochs warmup paths archEvery archLearningRate gateLearningRate lambda',
  estimators: 'temperature finalTemperature samples gap soft mixerRule jitter',
  dnarch: 'learn sizeLearningRate',
  interleaved:
    'encoderLoss rounds firstOrder transferWeight transferSets transferViews mmdThreshold taskWeights',
  xd: 'xdLayers xdDepth xdOptimizer xdLearningRate xdMomentum',
}).flatMap((names) => names.split(' '));

export const COMMAND_OPTIONS = { search: searchOptions, prune: pruneOptions };

/** Those of `options` that are set and have one of the `names`, in the order of the names. */
export function only(options: object, names: string[]): Config {
  const entries = names.map((name) => [name, (options as Config)[name]] as const);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}

function withoutDefault(option: z.ZodType): z.ZodType {
  return option instanceof z.ZodDefault ? withoutDefault(option.unwrap() as z.ZodType) : option;
}

/** It fills in no defaults, since some strategies have their own for what the user left out. */
export function settingsSchema(command: Command): z.ZodType<Config> {
  const shape = Object.entries(only(COMMAND_OPTIONS[command].shape, SETTINGS)).map(([name, option]) => [
    name,
    withoutDefault(option as z.ZodType).optional(),
  ]);
  return z.strictObject(Object.fromEntries(shape) as Record<string, z.ZodType>);
}
