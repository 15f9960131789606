import { z } from 'zod';
import { fingerprintOf } from '../data/fingerprint.js';
import { dataPath, listOf, parseOptions, positional, type Hooks } from '../options/options.js';

export const fingerprintOptions = z.strictObject({
  data: positional('DATA', listOf(dataPath, 'one or more data sets'), 'Data sets, as --data names them'),
});

export type FingerprintOptions = z.input<typeof fingerprintOptions>;

export interface Fingerprint {
  data: string;
  fingerprint: string;
}

/** Gives what `--fingerprint` takes for each data set. */
export async function fingerprint(
  options: FingerprintOptions,
  { onProgress }: Hooks = {},
): Promise<Fingerprint[]> {
  const results: Fingerprint[] = [];
  for (const data of parseOptions(fingerprintOptions, options).data)
    results.push({ data, fingerprint: await fingerprintOf(data, onProgress) });
  return results;
}
