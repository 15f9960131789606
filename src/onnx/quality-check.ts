/** What a model's outputs can hold, and the verdict on their quality as results and manifests store it. */
import { z } from 'zod';

/**
 * For each anchor, `yolo` has a box and a score for each class. `yolov5` has an objectness between them, and so has
 * `yolox`, whose boxes are relative to the cells of its grids. `two-output` has the boxes and the scores apart.
 */
export const LAYOUTS = ['yolo', 'yolov5', 'yolox', 'two-output'] as const;
export type Layout = (typeof LAYOUTS)[number];

export const OUTPUT_KINDS = ['classes', 'masks', 'image', 'embedding', 'values', ...LAYOUTS] as const;
export type OutputKind = (typeof OUTPUT_KINDS)[number];

export const qualityCheckSchema = z.object({
  /** A built-in name, such as `accuracy` or `boxAgreement`, or that of the user's module. Higher is better. */
  metric: z.string(),
  /** The figure of what `against` names. It is 1 for a metric of likeness. */
  before: z.number(),
  after: z.number(),
  verdict: z.enum(['kept', 'degraded', 'ruined']),
  against: z.enum(['original', 'baseline', 'float32', 'source']),
  /** `before` less `after`, in points: hundredths, or decibels for `psnr`. */
  lost: z.number(),
  /** The figure of a model that ignores its input. */
  chance: z.number(),
  /** The 95% interval of `after` less `before`. */
  low: z.number().optional(),
  high: z.number().optional(),
  /** The number of test examples: 0 for generated inputs, and null where it is not known. */
  examples: z.int().nullable(),
  detail: z.string().optional(),
  /** The model's figures by the other metrics that apply. */
  also: z.record(z.string(), z.number()).optional(),
  /** Where an output joins unlike values: the error of each part of it, as a share of that part's spread. */
  parts: z
    .array(z.object({ output: z.string(), first: z.int(), end: z.int(), error: z.number() }))
    .optional(),
  /** Why the model is ruined, whatever its figure. */
  fault: z.string().optional(),
  /** Both are present with `--max-loss`. */
  maxLoss: z.number().optional(),
  met: z.boolean().optional(),
  /** What to try, unless quality is kept. */
  advice: z.string().optional(),
});

export type QualityCheck = z.infer<typeof qualityCheckSchema>;
