import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { z } from 'zod';
import { extendTable } from '../latency/profiler.js';
import { readTable, writeTable, type Accuracy } from '../latency/table.js';
import { readOnnxFile } from '../onnx/proto.js';
import { decodeOnnx } from '../onnx/read.js';
import { describeDevice, isSameDevice, type Device } from '../runtime/device.js';
import { withTarget } from '../runtime/target.js';
import { buildSpace } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { makeFolder } from '../support/files.js';
import { ignoreProgress } from '../support/progress.js';
import { listOf, parseOptions, path, profile, space, type Hooks } from './options.js';
import { problemOf, problemOptions } from './problem.js';
import { profileFor, warnIfUntrusted } from './tables.js';

export const profileDeviceOptions = z.strictObject({
  profile: profile.optional().describe("Target: cpu, wasm, or a profile file [default: the table's, or cpu]"),
  space: listOf(space, 'a space')
    .optional()
    .describe('Space to measure and calibrate; repeatable [default: mbconv, unless --model is given]'),
  model: listOf(path, 'an ONNX file').optional().describe('ONNX model whose kernels to measure; repeatable'),
  ...problemOptions,
  out: path.describe('Table to write, or to extend'),
});

export type ProfileDeviceOptions = z.input<typeof profileDeviceOptions>;

export interface ProfileDeviceResult {
  table: string;
  profile: string;
  device: Device;
  /** In the table, and how many of them are new. */
  kernels: number;
  added: number;
  /** For each space in the table: how well it predicts networks that it was not fitted to, and how well MACs do. */
  validation: { space: string; networks: number; table: Accuracy; macs: Accuracy }[];
}

/** Measures the kernels of spaces and models on this machine, into a new table or an existing one. */
export async function profileDevice(
  options: ProfileDeviceOptions,
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<ProfileDeviceResult> {
  const { out, model: models = [], ...rest } = parseOptions(profileDeviceOptions, options);
  const existing = existsSync(out) ? readTable(out) : undefined;
  const profile = profileFor(rest.profile, existing && { path: out, table: existing });
  const problem = problemOf(rest);
  const graphs = [
    ...(rest.space ?? (models.length > 0 ? [] : ['mbconv'])).map((name) => buildSpace(name, problem)),
    ...models.map((model) => decodeOnnx(readOnnxFile(model)).graph),
  ];
  makeFolder(dirname(out));
  const table = await withTarget(profile, (target) => {
    if (existing && !isSameDevice(existing.device, target.device)) {
      throw new InputError(
        `${out} was measured on ${describeDevice(existing.device)}, but this is ${describeDevice(target.device)}. ` +
          'Name another --out.',
      );
    }
    return extendTable(
      target,
      { graphs, table: existing, save: (grown) => writeTable(out, grown) },
      onProgress,
    );
  });
  warnIfUntrusted(
    table,
    table.calibrations.map(({ name }) => name),
    onProgress,
  );
  const kernels = Object.keys(table.kernels).length;
  return {
    table: out,
    profile: table.profile.name,
    device: table.device,
    kernels,
    added: kernels - Object.keys(existing?.kernels ?? {}).length,
    validation: table.calibrations.map(({ name, validatedOn, validation }) => ({
      space: name,
      networks: validatedOn.length,
      ...validation,
    })),
  };
}
