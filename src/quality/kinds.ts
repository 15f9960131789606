/** What the outputs of a model can be said to hold. */
import { LAYOUTS } from './detectors.js';

export const OUTPUT_KINDS = ['classes', 'masks', 'image', 'embedding', 'values', ...LAYOUTS] as const;
export type OutputKind = (typeof OUTPUT_KINDS)[number];
