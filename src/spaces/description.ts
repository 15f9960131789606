/** A space as a file of stages and candidates. */
import { z } from 'zod';
import { readYaml, unstamp, type Format } from '../support/formats.js';
import { product, range } from '../support/numbers.js';
import { quoted } from '../support/text.js';
import { lineOf } from '../support/yaml.js';
import {
  BLOCK_TYPES,
  DEFAULT_ACTIVATION,
  DEFAULT_KERNEL,
  DEFAULT_SE_RATIO,
  fits,
  RECIPES,
  straySetting,
} from './block-types.js';
import * as fields from './fields.js';
import { ownSpace } from './own.js';
import type { BlockOptions, FeatureMap, SpaceBuilder, SpaceOutput } from './public.js';
import type { Space } from './registry.js';

const SKIP = 'skip';
const MOST_STAGES = 32;

/** One value, or a list of those to choose from. */
function alternatives<T>(item: z.ZodType<T>): z.ZodOptional<z.ZodType<T[]>> {
  const list = z.array(item).min(1).max(fields.MOST_CANDIDATES);
  function listed(value: unknown, context: z.RefinementCtx): unknown[] {
    if (typeof value === 'string' && /^[1-9]\d*,\s*\d/.test(value)) {
      const message = `${quoted(value)} can be a list or a decimal. Put a list in [ ], and give a decimal a point`;
      context.addIssue({ code: 'custom', message, input: [value] });
    }
    return Array.isArray(value) ? value : [value];
  }
  return z.preprocess(listed, list).optional();
}

const entrySchema = z.strictObject({
  type: z.enum([...BLOCK_TYPES, SKIP]),
  kernel: alternatives(fields.kernel),
  expansion: alternatives(fields.expansion),
  se: alternatives(fields.se),
  activation: alternatives(fields.activation),
});

type Entry = z.infer<typeof entrySchema>;
/** A skip has no block. */
type Candidate = [label: string, block?: BlockOptions];

function labelOf({
  type,
  kernel = DEFAULT_KERNEL,
  expansion = RECIPES[type].takes.expansion,
  se,
  activation,
}: BlockOptions): string {
  const ratio = se === true ? DEFAULT_SE_RATIO : se;
  const excitation = ratio && `se${ratio === DEFAULT_SE_RATIO ? '' : ratio}`;
  return [type, `k${kernel}${expansion ? `e${expansion}` : ''}`, excitation, activation]
    .filter(Boolean)
    .join('-');
}

/** Every combination of the entry's values. */
function candidatesOf({ type, ...lists }: Entry): Candidate[] {
  if (type === SKIP) return [[SKIP]];
  const blocks = Object.entries(lists).reduce<BlockOptions[]>(
    (earlier, [key, values]) =>
      earlier.flatMap((block) => values.map((value) => ({ ...block, [key]: value }))),
    [{ type }],
  );
  return blocks.map((block) => [labelOf(block), block]);
}

const candidatesSchema = z
  .array(z.preprocess((value) => (typeof value === 'string' ? { type: value } : value), entrySchema))
  .min(1)
  .transform((entries, context) => {
    const candidates = new Map<Candidate[0], Candidate[1]>();
    for (const [index, entry] of entries.entries()) {
      const reject = (message: string, ...keys: string[]): never => {
        context.addIssue({ code: 'custom', path: [index, ...keys], message, input: entry });
        return z.NEVER;
      };
      const { type, ...lists } = entry;
      const stray = type === SKIP ? Object.keys(lists)[0] : straySetting(type, lists);
      if (stray) return reject(`${type} takes no ${stray}`, stray);
      if (
        candidates.size + product(Object.values(lists).map(({ length }) => length)) >
        fields.MOST_CANDIDATES
      )
        return reject(`a block can have up to ${fields.MOST_CANDIDATES} candidates, and this makes more`);
      for (const [label, block] of candidatesOf(entry)) {
        if (candidates.has(label)) return reject(`the candidate ${label} is listed twice`);
        candidates.set(label, block);
      }
    }
    return [...candidates];
  });

const activation = fields.activation.optional();

const schema = z.strictObject({
  ...fields.header,
  activation: fields.activation.default(DEFAULT_ACTIVATION),
  stem: z.strictObject({
    channels: fields.channels,
    kernel: fields.kernel.optional(),
    stride: fields.stride.default(2),
    activation,
  }),
  candidates: candidatesSchema.optional(),
  stages: z
    .array(
      z.strictObject({
        channels: fields.channels,
        blocks: fields.blocks.default(1),
        stride: fields.stride.default(1),
        activation,
        candidates: candidatesSchema.optional(),
      }),
    )
    .min(1)
    .max(MOST_STAGES),
  head: z.strictObject({ channels: fields.channels, activation }).optional(),
});

type Description = z.infer<typeof schema>;

const FORMAT: Format<Description> = { what: 'space', name: 'trimtab-space', version: 1, schema };

export const SPACE_FORMAT = FORMAT.name;

function stageOf(b: SpaceBuilder, input: FeatureMap, description: Description, index: number): FeatureMap {
  const {
    channels,
    blocks,
    stride,
    candidates = description.candidates,
    activation = description.activation,
  } = description.stages[index];
  if (!candidates)
    throw new Error('it has no candidates. List them in the stage, or for all stages at the top');
  return range(blocks).reduce((x, block) => {
    const shape = { channels, stride: block === 0 ? stride : 1 };
    const offered = candidates.filter(([, options]) => options ?? fits(x, shape));
    if (offered.length === 0)
      throw new Error('its first block changes the shape, so it needs another candidate than skip');
    const builders = offered.map(([label, options]): [string, () => FeatureMap] => [
      label,
      () => (options ? b.block(x, { activation, ...options, ...shape }) : x),
    ]);
    return b.choice(`block${block + 1}`, Object.fromEntries(builders));
  }, input);
}

function build(b: SpaceBuilder, image: FeatureMap, description: Description): SpaceOutput {
  const { activation, stem, stages, head } = description;
  const body = range(stages.length).reduce(
    (x, index) => b.scope(`stage${index + 1}`, () => stageOf(b, x, description, index)),
    b.scope('stem', () => b.conv(image, { activation, ...stem })),
  );
  return b.classifier(head ? b.scope('head', () => b.conv(body, { activation, kernel: 1, ...head })) : body);
}

export function readSpace(path: string): Space {
  const document = readYaml(path, FORMAT.what);
  const description = unstamp(FORMAT, document, path);
  const { name, input, classes } = description;
  return ownSpace(
    path,
    { name, input, classes, build: (b, image) => build(b, image, description) },
    (_, place) => {
      const stage = /^stage(\d+)/.exec(place)?.[1];
      return stage ? lineOf(document, ['stages', Number(stage) - 1]) : undefined;
    },
  );
}
