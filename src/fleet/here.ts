/** Searches and prunings that train in this process, whichever devices they measure on. */
import { prune } from '../commands/prune.js';
import { search } from '../commands/search.js';
import { inFleet } from './placing.js';

export const searchHere = inFleet(search, { trains: true });
export const pruneHere = inFleet(prune, { trains: true });
