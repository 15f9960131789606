/** Sizes that are refused before any memory is allocated for them. */
import { InputError } from '../support/errors.js';

const GIB = 2 ** 30;

export const MOST_BYTES = {
  /** Protobuf's own limit. Larger models keep their weights as external data. */
  'a model file': 2 * GIB - 1,
  'external data': 16 * GIB,
  "a model's inputs": GIB,
  'one tensor': 2 * GIB,
  'generated constants': 2 * GIB,
};

/** Protobuf reads 100 messages inside each other, and a branch or a loop takes three. */
export const MOST_NESTING = 32;

/** Inference reads the values of shapes and axes, which are short. Of a larger weight it needs only the shape. */
export const MOST_INFERRED_BYTES = 1024;

function formatBytes(bytes: number): string {
  return `${Number((bytes / GIB).toPrecision(3))} GiB`;
}

export function checkSize(subject: string, bytes: number, limit: keyof typeof MOST_BYTES): void {
  if (bytes <= MOST_BYTES[limit]) return;
  throw new InputError(
    `${subject} would take ${formatBytes(bytes)}, but the limit for ${limit} is ${formatBytes(MOST_BYTES[limit])}.`,
  );
}
