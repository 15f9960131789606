/** Searches and prunings that train in this process, whichever devices they measure on. */
import { prune } from '../pipeline/prune.js';
import { search } from '../pipeline/search.js';
import { inFleet } from './placing.js';

export const searchHere = inFleet(search, { trains: true });
export const pruneHere = inFleet(prune, { trains: true });
