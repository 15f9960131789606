/** The commands of the pipeline as users call them: able to use a fleet. */
import * as pruning from '../pipeline/prune.js';
import * as searching from '../pipeline/search.js';
import { inFleet } from './placing.js';

export { measure, measureOptions, profileDevice, profileDeviceOptions } from './measuring.js';

export const { searchOptions } = searching;
export const { pruneOptions } = pruning;
export const search = inFleet(searching.search, { trains: true });
export const prune = inFleet(pruning.prune, { trains: true });
