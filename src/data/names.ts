/** The ways to name a data set other than by a path. This loads no reader. */
import { packagePath } from '../support/files.js';

export const SAMPLE = packagePath('data/fashion-mnist-sample');
export const FINGERPRINT = /^fp1-[0-9a-f]{32}$/;

/** Only a training worker fetches such data. */
export function isUrl(data: string): boolean {
  return /^[a-z][a-z\d+.-]+:\/\//i.test(data);
}
