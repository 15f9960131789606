/** Reads a sweep's file, and refuses what is wrong with it before any work. */
import { join, parse } from 'node:path';
import { z } from 'zod';
import { pruneOptions } from '../commands/prune.js';
import { trainingOptions } from '../fleet/training/options.js';
import { searchOptions } from '../methods/registry.js';
import { configOf, layered, type Config } from '../options/config.js';
import { optionsWith, parseOptions, traitsOf } from '../options/options.js';
import { InputError } from '../support/errors.js';
import { readYaml } from '../support/formats.js';
import { axesOf, SINGLES, SweepFile } from './axes.js';
import { gridOf, type Cell, type Shared } from './grid.js';
import { placeOptions, type sweepOptions } from './options.js';
import { targetsOf, type Target } from './targets.js';

export interface Plan {
  file: string;
  out: string;
  command: 'search' | 'prune';
  shared: Shared;
  /** Empty without a queue. */
  fleet: Pick<z.output<typeof sweepOptions>, 'queue' | 'queueWait'>;
  trainOn: 'here' | 'workers';
  training: z.output<z.ZodObject<typeof trainingOptions>>;
  targets: Target[];
  cells: Cell[];
}

/** The options of `shape` that `config` sets, checked and without defaults. */
function picked<S extends z.ZodRawShape>(shape: S, config: Config): Partial<z.output<z.ZodObject<S>>> {
  const keys = Object.keys(shape).filter((key) => config[key] !== undefined);
  const only = (values: Config): Config => Object.fromEntries(keys.map((key) => [key, values[key]]));
  return only(parseOptions(z.object(shape).partial(), only(config))) as Partial<z.output<z.ZodObject<S>>>;
}

export async function planOf({ file: path, ...flags }: z.output<typeof sweepOptions>): Promise<Plan> {
  const document = readYaml(path, 'config file') ?? {};
  const command = (document as Config).model ? 'prune' : 'search';
  const { shape } = command === 'prune' ? pruneOptions : searchOptions;
  if (command === 'prune' && flags.space)
    throw new InputError(`${path} prunes a model, which takes no --space.`);
  const lists = Object.fromEntries(Object.keys(SINGLES).map((axis) => [axis, z.unknown()]));
  const schema = z.strictObject({
    model: pruneOptions.shape.model,
    ...shape,
    ...trainingOptions,
    ...placeOptions,
    ...lists,
  });
  // Whether the data is looked for here depends on it, and a search with a device has another default.
  const { queue, trainOn: stated, 'train-on': spelt } = layered(document as Config, flags);
  const usual = queue ? 'workers' : 'here';
  const written = configOf(document, path, schema, (stated ?? spelt) ? flags : { ...flags, trainOn: usual });
  const file = new SweepFile(path, document);
  for (const key of Object.keys(written)) {
    const { notInSweep } = traitsOf((shape as Record<string, z.ZodType>)[key]);
    if (notInSweep) throw file.item(key, key).refusal(notInSweep);
  }
  const config = layered(written, flags);
  if (command === 'prune') parseOptions(pruneOptions.pick({ data: true }), { data: config.data });

  const { out, device, trainOn, ...fleet } = picked(placeOptions, config);
  if (trainOn === 'workers' && !fleet.queue) throw new InputError('--train-on workers needs --queue.');
  const own = [
    ...Object.values(SINGLES).flat(),
    ...Object.keys(placeOptions),
    ...optionsWith(schema, ({ notInSweep }) => notInSweep),
  ];
  const shared = picked(
    shape,
    layered({}, { ...config, ...Object.fromEntries(own.map((key) => [key, undefined])) }),
  ) as Shared;
  const axes = axesOf(file, config, shape.strategy.unwrap());
  const targets = targetsOf(file, axes.targets, { queue: fleet.queue, device, precision: shared.precision });
  return {
    file: path,
    out: out ?? join('runs', parse(path).name),
    command,
    shared,
    fleet,
    trainOn: trainOn ?? usual,
    training: picked(trainingOptions, config),
    targets,
    cells: await gridOf(file, axes, targets, shared),
  };
}
