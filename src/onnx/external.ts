/** Weights in files beside a model. */
import { closeSync, openSync, readSync, realpathSync, statSync } from 'node:fs';
import { dirname, isAbsolute, relative, resolve, sep, win32 } from 'node:path';
import { InputError } from '../support/errors.js';
import { causeOf, checkNotLfsPointer } from '../support/files.js';
import { sum } from '../support/numbers.js';
import { checkSize } from './limits.js';
import { infoOf, onnx, type Onnx } from './proto.js';
import { byteSize } from './types.js';

export interface ExternalData {
  folder: string;
  /** As the model names them. */
  files: string[];
  bytes: number;
}

export function isExternal(tensor: Onnx.ITensorProto): boolean {
  return tensor.dataLocation === onnx.TensorProto.DataLocation.EXTERNAL;
}

function placeOf(tensor: Onnx.ITensorProto): { location: string; offset: number; length: number } {
  const entry = (name: string): string | undefined =>
    tensor.externalData!.findLast(({ key }) => key === name)?.value ?? undefined;
  const info = infoOf(tensor);
  return {
    location: entry('location') ?? '',
    offset: Number(entry('offset') ?? 0),
    length: Number(entry('length') ?? 0) || (info ? byteSize(info) : 0),
  };
}

function isInside(folder: string, path: string): boolean {
  const route = relative(folder, path);
  return route.split(sep)[0] !== '..' && !isAbsolute(route);
}

function readPart(path: string, offset: number, length: number): Buffer {
  const [file, bytes] = [openSync(path, 'r'), Buffer.alloc(length)];
  try {
    return bytes.subarray(0, readSync(file, bytes, 0, length, offset));
  } finally {
    closeSync(file);
  }
}

/** Returns the file's size. */
function checkFile(model: string, location: string): number {
  const outside = new InputError(
    `${model} names the external data "${location}", which is not inside the model's folder. Such a path is never followed.`,
  );
  const climbs = location.split(/[/\\]/).includes('..');
  if (!location || location.includes('\0') || climbs || win32.parse(location).root) throw outside;
  const path = resolve(dirname(model), location);
  try {
    // Download caches link a model and its data to the same other folder.
    const homes = [realpathSync(dirname(model)), dirname(realpathSync(model))];
    if (!homes.some((home) => isInside(home, realpathSync(path)))) throw outside;
    const stats = statSync(path);
    if (!stats.isFile()) throw new Error('it is not a file');
    checkNotLfsPointer(readPart(path, 0, 64), path);
    return stats.size;
  } catch (error) {
    if (error instanceof InputError) throw error;
    throw new InputError(
      `${model} keeps weights in the external data file ${path}, but ${causeOf(error)}. Copy it beside the model.`,
    );
  }
}

/** Checks that all external tensors are there, whole, and inside the folder of `model`. */
export function checkExternalData(model: string, tensors: Onnx.ITensorProto[]): ExternalData | undefined {
  const sizes = new Map<string, number>();
  for (const tensor of tensors.filter(isExternal)) {
    const { location, offset, length } = placeOf(tensor);
    if (![offset, length].every((count) => Number.isSafeInteger(count) && count >= 0)) {
      throw new InputError(
        `${model} gives "${tensor.name}" an invalid offset or length in its external data.`,
      );
    }
    if (!sizes.has(location)) sizes.set(location, checkFile(model, location));
    if (offset + length > sizes.get(location)!) {
      throw new InputError(
        `The external data "${location}" of ${model} is truncated: it has ${sizes.get(location)} bytes, ` +
          `and "${tensor.name}" ends at ${offset + length}.`,
      );
    }
  }
  const bytes = sum([...sizes.values()]);
  checkSize(`The external data of ${model}`, bytes, 'external data');
  return sizes.size > 0 ? { folder: resolve(dirname(model)), files: [...sizes.keys()], bytes } : undefined;
}

/** Moves the values of a checked tensor from their file into it. */
export function inline(tensor: Onnx.ITensorProto, data: ExternalData | undefined): Onnx.ITensorProto {
  if (!isExternal(tensor)) return tensor;
  const { location, offset, length } = placeOf(tensor);
  return Object.assign(tensor, {
    rawData: readPart(resolve(data!.folder, location), offset, length),
    dataLocation: onnx.TensorProto.DataLocation.DEFAULT,
    externalData: [],
  });
}
