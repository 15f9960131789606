import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';

/** The optional fields are absent where they do not apply or cannot be known, and in older tables. */
export const deviceSchema = z.strictObject({
  cpu: z.string(),
  platform: z.string(),
  /** The package that runs the models, with its version. */
  runtime: z.string(),
  node: z.string().optional(),
  /** Those among which the runtime's kernels choose. */
  instructionSets: z.array(z.string()).optional(),
  cores: z.int().positive().optional(),
  /** The number that the runtime really used. */
  threads: z.int().positive().optional(),
  /** The GPU or NPU of an accelerator. */
  adapter: z.string().optional(),
  /** With its major version. */
  browser: z.string().optional(),
  /** The GPU is emulated on the CPU, so its times say nothing of a real one. */
  softwareAdapter: z.boolean().default(false),
});

/** What a measurement was taken on. */
export type Device = z.infer<typeof deviceSchema>;

function counted(count: number | undefined, noun: string): string | undefined {
  return count === undefined ? undefined : `${count} ${noun}${count === 1 ? '' : 's'}`;
}

function joined(parts: (string | undefined)[]): string {
  return parts.filter(Boolean).join(', ');
}

export function describeDevice(device: Device): string {
  const { cpu, cores, instructionSets, adapter, softwareAdapter, platform, browser, runtime, threads } =
    device;
  const details = joined([counted(cores, 'core'), instructionSets?.join(' ')]);
  return joined([
    details ? `${cpu} (${details})` : cpu,
    softwareAdapter ? `software adapter ${adapter ?? ''}`.trim() : adapter,
    platform,
    browser,
    runtime,
    counted(threads, 'thread'),
  ]);
}

/** What only one of the two records is no difference. Nor is Node's version: where it matters, `runtime` has it. */
export function isSameDevice(a: Device, b: Device): boolean {
  return deviceSchema
    .keyof()
    .options.filter((field) => field !== 'node' && a[field] !== undefined && b[field] !== undefined)
    .every((field) => isDeepStrictEqual(a[field], b[field]));
}
