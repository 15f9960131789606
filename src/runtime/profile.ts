import { existsSync, readdirSync } from 'node:fs';
import { parse } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { InputError } from '../support/errors.js';
import { isFolder, packagePath } from '../support/files.js';
import { readYaml, unstamp, type Format } from '../support/formats.js';
import { nearest } from '../support/suggest.js';
import { PROVIDERS, type Provider } from './providers.js';

const providerOptions = z.strictObject({
  deviceId: z.int().min(0).optional(),
  coreMlFlags: z.int().min(0).optional(),
  preferredLayout: z.enum(['NCHW', 'NHWC']).optional(),
});

export const profileSchema = z
  .strictObject({
    name: z.string().min(1),
    runtime: z.enum(['node', 'browser']).default('node'),
    provider: z.enum(Object.keys(PROVIDERS) as Provider[]),
    providerOptions: providerOptions.default({}),
    threads: z
      .union([z.int().min(1).max(1024), z.literal('all')], {
        error: 'expected "all" or a number from 1 to 1024',
      })
      .default(1),
    batch: z.int().min(1).max(4096).default(1),
    precision: z.enum(['float32', 'int8']).default('float32'),
    /** How long loading or running one model may take before it counts as a hang. Each provider has a default. */
    timeoutSeconds: z.number().positive().max(86_400).optional(),
    effort: z
      .strictObject({
        /** How often profiling returns to each model. */
        rounds: z.int().min(3).max(10_000).default(20),
        /** How long it stays. */
        sliceMs: z.number().positive().max(1000).default(2),
      })
      .prefault({}),
  })
  .superRefine(({ runtime, provider, providerOptions }, context) => {
    const { inBrowsers, options = [] } = PROVIDERS[provider];
    const reject = (path: string[], message: string): void =>
      context.addIssue({ code: 'custom', path, message });
    if (runtime === 'browser' && !inBrowsers)
      reject(['provider'], `a browser has wasm and webgpu, not ${provider}`);
    for (const key of Object.keys(providerOptions).filter((key) => !options.includes(key)))
      reject(['providerOptions', key], `${provider} takes ${options.join(', ') || 'no options'}`);
  });

/** How models are run on a device. */
export type Profile = z.infer<typeof profileSchema>;

/** Version 2 adds int8. */
const FORMAT: Format<Profile> = {
  what: 'profile',
  name: 'trimtab-profile',
  version: 2,
  oldest: 1,
  schema: profileSchema,
};

/** Core ML's flag for its current format. The old one leaves to the CPU any `Concat` but that of feature maps. */
const ML_PROGRAM = 0x10;

export function profileNames(): string[] {
  return readdirSync(packagePath('profiles'))
    .map((file) => parse(file).name)
    .sort();
}

/** Reads a profile that ships with Trimtab, or the user's own file. */
export function loadProfile(nameOrPath: string): Profile {
  const isShipped = profileNames().includes(nameOrPath);
  if (!isShipped && !/[./\\]/.test(nameOrPath) && (!existsSync(nameOrPath) || isFolder(nameOrPath))) {
    const meant = nearest(nameOrPath, profileNames());
    throw new InputError(
      `Unknown profile "${nameOrPath}". ${meant ? `Did you mean "${meant}"? ` : ''}Choose from ${profileNames().join(', ')}, or name a file.`,
    );
  }
  const path = isShipped ? packagePath(`profiles/${nameOrPath}.yaml`) : nameOrPath;
  const profile = unstamp(FORMAT, readYaml(path, FORMAT.what), path);
  // Not a default of the schema: a stored table without flags was measured in the old format.
  if (profile.provider === 'coreml')
    profile.providerOptions = { coreMlFlags: ML_PROGRAM, ...profile.providerOptions };
  return profile;
}

/** The same target for models of another precision, named as the profiles that ship are. */
export function atPrecision(profile: Profile, precision = profile.precision): Profile {
  if (precision === profile.precision) return profile;
  const name = profile.name.replace(/-int8$/, '');
  return { ...profile, precision, name: precision === 'int8' ? `${name}-int8` : name };
}

/** Whether two profiles run a model the same way. Name, timeout and effort do not matter for that. */
export function runsAlike(a: Profile, b: Profile): boolean {
  const fields = ['runtime', 'provider', 'providerOptions', 'threads', 'batch', 'precision'] as const;
  return fields.every((field) => isDeepStrictEqual(a[field], b[field]));
}

export function isAccelerator({ provider }: Profile): boolean {
  return PROVIDERS[provider].isAccelerator;
}

export function timeoutMsOf({ provider, timeoutSeconds }: Profile): number {
  return 1000 * (timeoutSeconds ?? PROVIDERS[provider].timeoutSeconds);
}
