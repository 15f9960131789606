/** Every op. One that is added here needs a form in `train/forms.ts`, or that table does not compile. */
import { ACTIVATIONS } from './activations.js';
import { ARITHMETIC } from './arithmetic.js';
import { MOVES } from './moves.js';
import { NORMS } from './norms.js';
import { OPAQUE } from './opaque.js';
import { PRODUCTS } from './products.js';
import type { OpRecord } from './record.js';
import { RESAMPLING } from './resampling.js';
import { WINDOWS } from './windows.js';
import { XD } from './xd.js';

const RECORDS = {
  ...WINDOWS,
  ...PRODUCTS,
  ...NORMS,
  ...ACTIVATIONS,
  ...ARITHMETIC,
  ...MOVES,
  ...RESAMPLING,
  ...OPAQUE,
  XD,
};

export type Op = keyof typeof RECORDS;
export type Attributes<O extends Op> = (typeof RECORDS)[O] extends OpRecord<infer A> ? A : never;

export const OPS: { [O in Op]: OpRecord<Attributes<O>> } = RECORDS;
