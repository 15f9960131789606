/** What a model says of its own use: how images become its input, and what its classes are. It lies in ONNX metadata. */
import { z } from 'zod';
import { ifPossible } from '../support/errors.js';

const KEY = 'trimtab.card';
/** Where Transformers and timm say such things. */
export const MODEL_CONFIG = 'config.json';

const schema = z.object({
  /** The shape of its one input, without the batch. Free dimensions take these sizes unless they are given others. */
  input: z.array(z.int().positive()).min(1).optional(),
  /** It takes (pixel − mean) / std, with pixels in 0..1. */
  mean: z.array(z.number()).min(1).optional(),
  std: z.array(z.number().positive()).min(1).optional(),
  bgr: z.boolean().optional(),
  /** The share of each side of a scaled image that the crop at its centre keeps. */
  crop: z.number().positive().max(1).optional(),
  classNames: z.array(z.string()).optional(),
});

export type Card = z.infer<typeof schema>;
type Metadata = Record<string, string>;

export function validCard(value: unknown): Card | undefined {
  return schema.safeParse(value).data;
}

export function cardOf(metadata: Metadata | undefined): Card | undefined {
  return validCard(ifPossible(() => JSON.parse(metadata![KEY]) as unknown));
}

/** Without a card, the metadata loses the one that it has. */
export function withCard(metadata: Metadata | undefined, card: Card | undefined): Metadata {
  const others = Object.entries(metadata ?? {}).filter(([key]) => key !== KEY);
  return { ...Object.fromEntries(others), ...(card && { [KEY]: JSON.stringify(card) }) };
}

const labelled = z.object({ id2label: z.record(z.string(), z.string()) });

/** The classes that a `config.json` of Transformers names. `LABEL_0` is no name. */
export function classNamesIn(config: unknown): string[] | undefined {
  const { id2label = {} } = labelled.safeParse(config).data ?? {};
  const names = Object.keys(id2label).map((_, label) => id2label[label]);
  return names.length > 0 && names.every((name) => name && !/^LABEL_\d+$/.test(name)) ? names : undefined;
}
