/** What a method adds to the result of its run. */
import type { Model } from '../graph/ir.js';
import type { SizeFindings } from '../methods/dnarch/findings.js';
import type { TaskResult } from '../methods/interleaved/findings.js';
import type { XdFindings } from '../methods/xd/findings.js';

export interface Findings {
  /** The sizes that DNArch learned, beside those of its base network. */
  dnarch?: SizeFindings;
  /** Of an interleaved search. The other fields then sum the tasks up, and the run has no model of its own. */
  tasks?: TaskResult[];
  /** The operations that xd learned. */
  xd?: XdFindings;
}

/** Some are known only once the model is trained. */
export type FindingsSource = Findings | ((model: Model) => Promise<Findings>);
