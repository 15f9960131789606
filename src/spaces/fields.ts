/** The values that space files and the public builder share, with their limits. */
import { z } from 'zod';
import type { Activation } from './public.js';

function whole(least: number, most: number): z.ZodInt {
  const error = `expected a whole number from ${least} to ${most}`;
  return z.int({ error }).min(least, { error }).max(most, { error });
}

function upTo(most: number, error = `expected a number above 0, up to ${most}`): z.ZodNumber {
  return z.number({ error }).positive({ error }).max(most, { error });
}

export const MOST_CANDIDATES = 64;
const ACTIVATIONS: Activation[] = ['relu', 'relu6', 'hardswish', 'swish', 'none'];
const NAME = 'expected a name of up to 64 letters, digits and _ . + -';
const SE = 'expected true, false or a ratio above 0, up to 1';
const INPUT = 'expected channels, height and width, such as [3, 224, 224], or channels and length';

export const channels = whole(1, 16_384);
export const kernel = whole(1, 31).refine((size) => size % 2 === 1, { error: 'expected an odd number' });
export const stride = whole(1, 8);
export const blocks = whole(1, 64);
export const expansion = upTo(16);
export const ratio = upTo(1);
export const se = z.union([z.boolean(), upTo(1, SE)], { error: SE });
export const activation = z.enum(ACTIVATIONS);
/** It becomes part of the names of nodes and files. */
export const name = z
  .string({ error: NAME })
  .regex(/^[\p{L}\p{N}][\p{L}\p{M}\p{N}_.+-]{0,63}$/u, { error: NAME });

const side = whole(1, 4096);

/** What a file and a module both say of themselves. */
export const header = {
  name: name.optional(),
  input: z
    .preprocess(
      (value) =>
        typeof value === 'string' && /^\d+(\s*[x×]\s*\d+){1,2}$/i.test(value)
          ? value.split(/[x×]/i).map(Number)
          : value,
      z.union([z.tuple([side, side, side]), z.tuple([side, whole(1, 1_048_576)])], { error: INPUT }),
    )
    .optional(),
  classes: whole(1, 100_000).optional(),
};
