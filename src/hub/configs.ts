/** Reads a model's card out of the configuration files of timm and of Transformers. */
import { z } from 'zod';
import { classNamesIn, validCard, type Card } from '../graph/card.js';
import { roundTo } from '../support/numbers.js';

export const PREPROCESSOR_CONFIG = 'preprocessor_config.json';

const numbers = z.union([z.array(z.number()), z.number().transform((value) => [value])]);

export const timmConfig = z.object({
  architecture: z.string(),
  global_pool: z.string().nullish(),
  model_args: z.record(z.string(), z.unknown()).nullish(),
  label_names: z.array(z.string()).optional().catch(undefined),
  pretrained_cfg: z.object({
    input_size: z.array(z.int().positive()).length(3),
    mean: numbers.optional(),
    std: numbers.optional(),
    crop_pct: z.number().nullish(),
  }),
});
export type TimmConfig = z.infer<typeof timmConfig>;

/** Height and width. */
const size = z
  .union([
    z.int().transform((side) => [side, side]),
    z.object({ height: z.int(), width: z.int() }).transform(({ height, width }) => [height, width]),
    z.object({ shortest_edge: z.int() }).transform(({ shortest_edge: side }) => [side, side]),
  ])
  .optional()
  .catch(undefined);

const processorConfig = z.object({
  size,
  crop_size: size,
  do_center_crop: z.boolean().nullish(),
  crop_pct: z.number().nullish(),
  do_rescale: z.boolean().nullish(),
  rescale_factor: z.number().nullish(),
  do_normalize: z.boolean().nullish(),
  image_mean: numbers.nullish(),
  image_std: numbers.nullish(),
  do_flip_channel_order: z.boolean().nullish(),
});

const modelConfig = z.object({ num_channels: z.int().nullish() });

/** From this size on, the processor that has a `crop_pct` ignores it. */
const UNCROPPED_SIDE = 384;

export function timmCard({ pretrained_cfg: config, label_names: classNames }: TimmConfig): Card {
  const { input_size: input, mean, std, crop_pct: crop } = config;
  return { input, mean, std, ...(crop && crop < 1 && { crop }), classNames };
}

function processorCard(config: z.infer<typeof processorConfig>, channels: number): Card {
  const cropped = config.do_center_crop ? config.crop_size : undefined;
  const sides = cropped ?? config.size;
  if (!sides) return {};
  const stated = sides[0] < UNCROPPED_SIDE ? config.crop_pct : 1;
  const crop = cropped && config.size ? cropped[0] / config.size[0] : (stated ?? 1);
  // Its mean and std apply to bytes times the factor, and a card's to bytes over 255.
  const white = 255 * (config.do_rescale === false ? 1 : (config.rescale_factor ?? 1 / 255));
  const [mean, std] = [config.image_mean, config.image_std].map((values, usual) =>
    ((config.do_normalize !== false && values) || [usual]).map((value) => roundTo(value / white, 9)),
  );
  return {
    input: [channels, ...sides],
    mean,
    std,
    ...(config.do_flip_channel_order && { bgr: true }),
    ...(crop < 1 && { crop }),
  };
}

/** Either file may be missing, or be of another kind. */
export function cardOfConfigs(config: unknown, preprocessor: unknown): Card | undefined {
  const timm = timmConfig.safeParse(config).data;
  if (timm) return validCard(timmCard(timm));
  const [channels, classNames] = [modelConfig.safeParse(config).data?.num_channels, classNamesIn(config)];
  const processor = processorConfig.safeParse(preprocessor).data;
  const card = {
    ...(processor && processorCard(processor, channels ?? 3)),
    ...(classNames && { classNames }),
  };
  return Object.keys(card).length > 0 ? validCard(card) : undefined;
}
