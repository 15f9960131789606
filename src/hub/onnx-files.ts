/** Downloads an ONNX model with its external data. */
import { appendFileSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { withCard, type Card } from '../graph/card.js';
import { isExternal } from '../onnx/external.js';
import { storedTensors, tensorsIn } from '../onnx/nodes.js';
import { onnx } from '../onnx/proto.js';
import { ifPossible, InputError } from '../support/errors.js';
import { readBytes } from '../support/files.js';
import type { OnProgress } from '../support/progress.js';
import { rename } from '../support/write.js';
import { download, type RemoteFile } from './download.js';
import { shown } from './request.js';

export interface OnnxSource {
  file: RemoteFile;
  /** The file at a path that is relative to the model's folder. */
  beside: (path: string) => RemoteFile | Promise<RemoteFile>;
  card?: Card;
}

const INSIDE = /^(?!.*(^|\/)\.\.(\/|$))[^/\\:\0][^\\:\0]*$/;

/** Returns the paths of the external data in `folder`. */
export async function fetchOnnx(
  { file, beside, card }: OnnxSource,
  folder: string,
  path: string,
  onProgress: OnProgress,
): Promise<string[]> {
  const arrived = `${path}.arrived`;
  await download(file, arrived, onProgress);
  const bytes = readBytes(arrived, 'model');
  const model = ifPossible(() => onnx.ModelProto.decode(bytes));
  if (!model?.graph) {
    rmSync(arrived);
    const isPage = /^\s*</.test(bytes.toString('latin1', 0, 64));
    throw new InputError(
      `${shown(file.url)} is ${isPage ? 'a web page. Name the URL of the ONNX file itself' : 'not an ONNX model'}.`,
    );
  }
  const tensors = [...storedTensors(model.graph), ...tensorsIn(model.functions.flatMap(({ node }) => node!))];
  const locations = new Set(
    tensors
      .filter(isExternal)
      .map(({ externalData }) => externalData!.findLast(({ key }) => key === 'location')?.value ?? ''),
  );
  for (const location of locations) {
    if (!INSIDE.test(location) || [path, arrived].some((own) => basename(own) === location))
      throw new InputError(
        `${shown(file.url)} names the external data "${location}", which is not a file beside the model. Such a path is never followed.`,
      );
    await download(await beside(location), join(folder, location), onProgress);
  }
  // Protobuf merges messages that follow each other. A card that the model has of its own stays.
  const added = Object.entries(withCard({}, card)).filter(([key]) =>
    model.metadataProps.every((entry) => entry.key !== key),
  );
  const metadataProps = added.map(([key, value]) => ({ key, value }));
  appendFileSync(arrived, onnx.ModelProto.encode({ metadataProps }).finish());
  rename(arrived, path);
  return [...locations];
}
