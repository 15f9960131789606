/** Models on their way to a worker, with the files of their weights. */
import { readFileSync } from 'node:fs';
import { mkdir, mkdtemp, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { checkSize } from '../../onnx/limits.js';
import { filesNamedBy } from '../../onnx/references.js';
import { byteSize, ELEMENT_TYPES, type ElementType } from '../../onnx/types.js';
import type { Runnable } from '../../runtime/runnable.js';
import { InputError } from '../../support/errors.js';
import { sum } from '../../support/numbers.js';
import { isPortablePath } from '../file-names.js';
import { binary } from '../kinds.js';
import { checkMessageSize } from '../message.js';

const feed = z.strictObject({
  name: z.string(),
  type: z.enum(Object.keys(ELEMENT_TYPES) as ElementType[]),
  shape: z.array(z.int().nonnegative()).readonly(),
  data: binary.or(z.array(z.string())).optional(),
});

export const packedModel = z.strictObject({
  name: z.string(),
  source: binary,
  bytes: z.number().nonnegative(),
  inputs: z.array(feed),
  files: z.array(
    z.strictObject({
      path: z.string().refine(isPortablePath, { error: "expected a path inside the model's folder" }),
      content: binary,
    }),
  ),
});

export type PackedModel = z.infer<typeof packedModel>;

export function packModel({ name, source, bytes, inputs, externalData }: Runnable): PackedModel {
  if (externalData) checkMessageSize(name, bytes);
  const files = externalData?.files.map((path) => ({
    path,
    content: readFileSync(join(externalData.folder, path)),
  }));
  return { name, source, bytes, inputs, files: files ?? [] };
}

/** Its files go into a new folder in `scratch`. A model that names any other is refused. */
export async function unpackModel({ files, ...model }: PackedModel, scratch: string): Promise<Runnable> {
  checkSize(`The inputs of ${model.name}`, sum(model.inputs.map(byteSize)), "a model's inputs");
  const paths = files.map(({ path }) => path);
  const stray = filesNamedBy(model.name, model.source).find((path) => !paths.includes(path));
  if (stray !== undefined)
    throw new InputError(`${model.name} names the file "${stray}", which did not come with it.`);
  if (files.length === 0) return model;
  const folder = await mkdtemp(join(scratch, 'trimtab-model-'));
  for (const { path, content } of files) {
    await mkdir(dirname(join(folder, path)), { recursive: true });
    await writeFile(join(folder, path), content);
  }
  return { ...model, externalData: { folder, files: paths } };
}
