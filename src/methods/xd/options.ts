/** The options of `--strategy xd`. */
import { z } from 'zod';
import {
  FIXED,
  FIXED_AFTER_SEARCH,
  fraction,
  listOf,
  oneOf,
  positive,
  reading,
  shape,
  text,
} from '../../options/options.js';
import { preprocessingOptions } from '../../options/preprocessing.js';
import { ARCHITECTURE_NAMES } from '../../spaces/registry.js';

export const XD_DEFAULTS = {
  depth: '1',
  optimizer: 'adam',
  rates: { adam: 0.003, sgd: 0.05 },
  momentum: 0.9,
  searchEpochs: 10,
} as const;

const BACKBONES = `${ARCHITECTURE_NAMES.join(', ')}, an architecture.json or an .onnx file`;
const LAYERS = "a layer's name or a pattern";
const DEPTH = 'a whole number from 1 to 8, or one each for K, L and M, such as 1,1,3';
const { rates, ...usual } = XD_DEFAULTS;

/** Those of K, L and M. */
export function parseDepth(depth: string): number[] {
  const depths = depth.split(',').map(Number);
  return depths.length === 1 ? [...depths, ...depths, ...depths] : depths;
}

export const xdOptions = {
  backbone: text(BACKBONES)
    .optional()
    .describe(
      `The network whose convolutions xd replaces: ${BACKBONES} [default: the plain member of --space]`,
    )
    .meta(reading('file', ARCHITECTURE_NAMES)),
  xdLayers: listOf(text(LAYERS), LAYERS)
    .optional()
    .describe(
      'Convolutions to replace, by name, scope or a pattern with *; repeatable [default: all with a spatial kernel]',
    )
    .meta(FIXED),
  xdDepth: z
    .preprocess(
      (value: string | number | number[]) =>
        Array.isArray(value) || typeof value === 'number' ? String(value) : value,
      z.string({ error: DEPTH }).refine((depth) => /^[1-8]((, ?[1-8]){2})?$/.test(depth), { error: DEPTH }),
    )
    .optional()
    .describe(
      `Depth of the K-matrices: one number, or those of K, L and M as 1,1,3 [default: ${usual.depth}]`,
    )
    .meta(FIXED),
  xdOptimizer: oneOf(['sgd', 'adam'])
    .optional()
    .describe(`Optimiser of the XD-operations [default: ${usual.optimizer}]`)
    .meta(FIXED),
  xdLearningRate: positive
    .optional()
    .describe(
      `Its peak rate [default: ${rates.adam} for adam, ${rates.sgd} for sgd; a tenth with an .onnx backbone]`,
    )
    .meta(FIXED_AFTER_SEARCH),
  xdMomentum: fraction
    .optional()
    .describe(`Its momentum, for sgd [default: ${usual.momentum}]`)
    .meta(FIXED_AFTER_SEARCH),
  shape,
  ...preprocessingOptions,
};
