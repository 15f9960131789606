import { arch, cpus, platform } from 'node:os';
import { z } from 'zod';

export const deviceSchema = z.strictObject({
  cpu: z.string(),
  platform: z.string(),
  /** The package that runs the models, with its version. */
  runtime: z.string(),
  node: z.string(),
});

/** What a measurement was taken on. */
export type Device = z.infer<typeof deviceSchema>;

export function thisDevice(runtime: string): Device {
  const cpu = cpus()[0]?.model.trim() ?? 'unknown';
  return { cpu, platform: `${platform()}-${arch()}`, runtime, node: process.versions.node };
}

export function describeDevice({ cpu, platform, runtime }: Device): string {
  return `${cpu}, ${platform}, ${runtime}`;
}

export function isSameDevice(a: Device, b: Device): boolean {
  return describeDevice(a) === describeDevice(b);
}
