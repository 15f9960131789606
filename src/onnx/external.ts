/** Weights in files beside a model. */
import { closeSync, openSync, readSync, realpathSync, statSync } from 'node:fs';
import { dirname, relative, resolve, sep, win32 } from 'node:path';
import { InputError } from '../support/errors.js';
import { causeOf, checkNotLfsPointer, isInside } from '../support/files.js';
import { sum } from '../support/numbers.js';
import { checkSize } from './limits.js';
import { infoOf, onnx, type Onnx } from './proto.js';
import { byteSize } from './types.js';

export interface ExternalData {
  folder: string;
  /** Relative to `folder`, and free of links. */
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

function readPart(path: string, offset: number, length: number): Buffer {
  const [file, bytes] = [openSync(path, 'r'), Buffer.alloc(length)];
  try {
    return bytes.subarray(0, readSync(file, bytes, 0, length, offset));
  } finally {
    closeSync(file);
  }
}

function outside(model: string, location: string): InputError {
  return new InputError(
    `${model} names the external data "${location}", which is not inside the model's folder. Such a path is never followed.`,
  );
}

/** Returns where the file really is, which is inside one of `homes`, and its size. */
function checkFile(model: string, location: string, homes: string[]): { path: string; size: number } {
  const climbs = location.split(/[/\\]/).includes('..');
  if (!location || location.includes('\0') || climbs || win32.parse(location).root)
    throw outside(model, location);
  const path = resolve(dirname(model), location);
  try {
    const real = realpathSync(path);
    if (!homes.some((home) => isInside(home, real))) throw outside(model, location);
    const stats = statSync(path);
    if (!stats.isFile()) throw new Error('it is not a file');
    checkNotLfsPointer(readPart(path, 0, 64), path);
    return { path: real, size: stats.size };
  } catch (error) {
    if (error instanceof InputError) throw error;
    throw new InputError(
      `${model} keeps weights in the external data file ${path}, but ${causeOf(error)}. Copy it beside the model.`,
    );
  }
}

/**
 * Checks that all external tensors are there, whole, and inside the folder of `model`. Download caches link a model
 * and its data to one other folder, and the runtime follows no such link: `moved` are the tensors whose locations
 * were changed to the real files.
 */
export function resolveExternalData(
  model: string,
  tensors: Onnx.ITensorProto[],
): { data?: ExternalData; moved: Set<Onnx.ITensorProto> } {
  const external = tensors.filter(isExternal);
  if (external.length === 0) return { moved: new Set() };
  const homes = [realpathSync(dirname(model)), dirname(realpathSync(model))];
  const found = new Map<string, ReturnType<typeof checkFile>>();
  for (const tensor of external) {
    const { location, offset, length } = placeOf(tensor);
    if (!found.has(location)) found.set(location, checkFile(model, location, homes));
    const info = infoOf(tensor);
    const areCounts = [offset, length].every((count) => Number.isSafeInteger(count) && count >= 0);
    if (!areCounts || (info && length !== byteSize(info))) {
      throw new InputError(
        `${model} gives "${tensor.name}" an invalid offset or length in its external data.`,
      );
    }
    checkSize(`The tensor "${tensor.name}" of ${model}`, length, 'one tensor');
    const { size } = found.get(location)!;
    if (offset + length > size) {
      throw new InputError(
        `The external data "${location}" of ${model} is truncated: it has ${size} bytes, ` +
          `and "${tensor.name}" ends at ${offset + length}.`,
      );
    }
  }
  const sizes = new Map([...found.values()].map(({ path, size }) => [path, size]));
  const bytes = sum([...sizes.values()]);
  checkSize(`The external data of ${model}`, bytes, 'external data');
  const folder = homes.find((home) => [...sizes.keys()].every((path) => isInside(home, path)));
  if (!folder) throw outside(model, [...found].find(([, { path }]) => !isInside(homes[0], path))![0]);

  const nameOf = (path: string): string => relative(folder, path).replaceAll(sep, '/');
  const moved = new Set<Onnx.ITensorProto>();
  for (const tensor of external) {
    const { location } = placeOf(tensor);
    const value = nameOf(found.get(location)!.path);
    if (value === location) continue;
    const others = tensor.externalData!.filter(({ key }) => key !== 'location');
    tensor.externalData = [{ key: 'location', value }, ...others];
    moved.add(tensor);
  }
  return { data: { folder, files: [...sizes.keys()].map(nameOf), bytes }, moved };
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
