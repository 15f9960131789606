/** What a method adds to the result of its run. */
import type { Model } from '../graph/ir.js';

// eslint-disable-next-line @typescript-eslint/no-empty-object-type
export interface Findings {}

/** Some are known only once the model is trained. */
export type FindingsSource = Findings | ((model: Model) => Promise<Findings>);
