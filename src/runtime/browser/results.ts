/** What a page may answer. It runs on another machine, so nothing that it sends is taken on trust. */
import { z } from 'zod';
import type { Answer, Call } from '../calls.js';
import { deviceSchema } from '../device.js';
import type { Engine } from '../engine.js';

const LONGEST_TEXT = 2000;
const DAY_MS = 86_400_000;

const floats = z.array(z.uint32()).transform((bits) => new Float32Array(Uint32Array.from(bits).buffer));
const slices = z.array(z.strictObject({ times: z.array(z.number().positive().max(DAY_MS)).min(1) }));

const RESULTS: { [M in keyof Engine]: (args: unknown[]) => z.ZodType<Awaited<ReturnType<Engine[M]>>> } = {
  start: () => deviceSchema,
  load: () => z.strictObject({ fallsBack: z.boolean() }),
  cpuNodes: () => z.array(z.strictObject({ name: z.string(), op: z.string() })),
  run: () => z.record(z.string(), floats),
  time: ([ids]) => slices.length((ids as number[]).length),
  release: () => z.void(),
};

/** Text ends up in a terminal, where control characters are commands. */
function printable(_: string, value: unknown): unknown {
  return typeof value === 'string' ? value.slice(0, LONGEST_TEXT).replace(/\p{Cc}/gu, ' ') : value;
}

/** Undefined unless `body` is a possible answer to `call`. */
export function readAnswer({ method, args }: Call, body: string): Answer | undefined {
  const failure = z.strictObject({ error: z.string(), isFatal: z.boolean() });
  try {
    const document = JSON.parse(body, printable) as { result?: unknown };
    if ('error' in document) return failure.parse(document);
    return { result: RESULTS[method as keyof Engine](args).parse(document.result) };
  } catch {
    return undefined;
  }
}
