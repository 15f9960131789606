import { z } from 'zod';
import { trainingOptions } from '../fleet/training/options.js';
import { flag, listOf, maxWait, oneOf, path, positional, space } from '../options/options.js';
import { deviceName, fleetOptions } from '../options/sites.js';

/** Where the work is done and kept. The file can give these too. */
export const placeOptions = {
  out: path.optional().describe("Folder of the sweep [default: runs/ and the file's name]"),
  ...fleetOptions,
  device: listOf(deviceName, 'the name of a device')
    .optional()
    .describe('Device of the targets that name none, or a target itself if the file has none; repeatable'),
  trainOn: oneOf(['here', 'workers'])
    .optional()
    .describe('Where the runs train [default: workers with --queue, else here]'),
};

export const sweepOptions = z.strictObject({
  file: positional('CONFIG', path, 'YAML or JSON file of the budgets, targets, strategies and seeds'),
  space: space.optional().describe("Search space, in place of the file's; a module can be named only here"),
  ...placeOptions,
  ...trainingOptions,
  maxWait,
  force: flag.default(false).describe('Discard the sweep in --out, and start again'),
  retime: flag.default(false).describe('Time the models again, though they have not changed'),
  dryRun: flag.default(false).describe('List the runs and which of them are finished, and do nothing'),
});

export type SweepOptions = z.input<typeof sweepOptions>;
