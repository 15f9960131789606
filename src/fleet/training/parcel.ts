/** A run's files as one blob, which is stored whole or not at all: a line of JSON, and then their contents. */
import { z } from 'zod';
import { sha256Of } from '../../support/digest.js';
import { InputError, messageOf } from '../../support/errors.js';
import { stamp, unstamp, type Format } from '../../support/formats.js';
import { runFiles, type RunFiles } from './run-files.js';

const headerSchema = z.strictObject({
  files: z.array(z.strictObject({ name: z.string(), bytes: z.int().nonnegative() })),
  sha256: z.string(),
});

const FORMAT: Format<z.output<typeof headerSchema>> = {
  what: 'parcel of files',
  name: 'trimtab-parcel',
  version: 1,
  schema: headerSchema,
};

export function packed(files: RunFiles): Buffer {
  const body = Buffer.concat(files.map(({ content }) => content));
  const sizes = files.map(({ name, content }) => ({ name, bytes: content.length }));
  const header = JSON.stringify(stamp(FORMAT, { files: sizes, sha256: sha256Of(body) }));
  return Buffer.concat([Buffer.from(`${header}\n`), body]);
}

/** Messages call the parcel `name`. */
export function unpacked(parcel: Uint8Array, name: string): RunFiles {
  try {
    let at = parcel.indexOf('\n'.charCodeAt(0)) + 1;
    const { files, sha256 } = unstamp(
      FORMAT,
      JSON.parse(Buffer.from(parcel.subarray(0, at)).toString()),
      name,
    );
    if (sha256Of(parcel.subarray(at)) !== sha256) throw new Error('it does not match its checksum');
    return runFiles.parse(
      files.map(({ name, bytes }) => ({ name, content: parcel.subarray(at, (at += bytes)) })),
    );
  } catch (error) {
    throw error instanceof InputError ? error : new InputError(`${name} is damaged: ${messageOf(error)}.`);
  }
}
