/** The options that steer the choice of each layer's precision. */
import { flag, listOf, text } from './options.js';

const PATTERN = "a node's name, an op or a value, in which * stands for any text";

export const precisionOptions = {
  exclude: listOf(text(PATTERN), PATTERN)
    .optional()
    .describe('Keep these nodes in float32: a name or an op, in which * stands for any text; repeatable'),
  allowSlower: flag
    .optional()
    .describe('Lower the precision of every layer that quality allows, even where float32 is faster'),
};
