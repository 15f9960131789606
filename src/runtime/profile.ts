import { existsSync, readdirSync } from 'node:fs';
import { parse } from 'node:path';
import { z } from 'zod';
import { InputError } from '../support/errors.js';
import { isFolder, packagePath } from '../support/files.js';
import { readYaml, unstamp, type Format } from '../support/formats.js';

export const profileSchema = z.strictObject({
  name: z.string().min(1),
  provider: z.enum(['cpu', 'wasm']),
  threads: z.literal(1).default(1),
  effort: z
    .strictObject({
      /** How often profiling returns to each model. */
      rounds: z.int().min(3).max(10_000).default(20),
      /** How long it stays. */
      sliceMs: z.number().positive().max(1000).default(2),
    })
    .prefault({}),
});

/** How models are run on a device. */
export type Profile = z.infer<typeof profileSchema>;

const FORMAT: Format<Profile> = {
  what: 'profile',
  name: 'trimtab-profile',
  version: 1,
  schema: profileSchema,
};

export function profileNames(): string[] {
  return readdirSync(packagePath('profiles')).map((file) => parse(file).name);
}

/** Reads a profile that ships with Trimtab, or the user's own file. */
export function loadProfile(nameOrPath: string): Profile {
  const isShipped = profileNames().includes(nameOrPath);
  if (!isShipped && !/[./\\]/.test(nameOrPath) && (!existsSync(nameOrPath) || isFolder(nameOrPath))) {
    throw new InputError(
      `Unknown profile "${nameOrPath}". Choose from ${profileNames().join(', ')}, or name a file.`,
    );
  }
  const path = isShipped ? packagePath(`profiles/${nameOrPath}.yaml`) : nameOrPath;
  return unstamp(FORMAT, readYaml(path, FORMAT.what), path);
}

/** Whether two profiles run a model the same way. Name and effort do not matter for that. */
export function runsAlike(a: Profile, b: Profile): boolean {
  return a.provider === b.provider && a.threads === b.threads;
}
