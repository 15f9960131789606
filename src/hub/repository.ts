/** Finds the model in a repository of the Hugging Face hub. */
import { rmSync } from 'node:fs';
import { join, posix } from 'node:path';
import { listFiles } from '@huggingface/hub';
import { TOKENIZER, TOKENIZER_FILES } from '../data/text/tokenizer.js';
import { MODEL_CONFIG } from '../graph/card.js';
import { encodeOnnx } from '../onnx/write.js';
import { sha256Of } from '../support/digest.js';
import { ifPossible, InputError, listSome, messageOf } from '../support/errors.js';
import { readBytes } from '../support/files.js';
import type { OnProgress } from '../support/progress.js';
import { decodeSafetensors, type Safetensors } from '../support/safetensors.js';
import { writeAtomic } from '../support/write.js';
import { cardOfConfigs, PREPROCESSOR_CONFIG, timmConfig } from './configs.js';
import { download, identityOf, type RemoteFile } from './download.js';
import { hubUrl, type HubName } from './names.js';
import { fetchOnnx } from './onnx-files.js';
import type { Connection, Refused } from './request.js';
import type { Offer } from './store.js';
import { buildTimm, BUILT_FAMILIES, obstacleOf } from './timm.js';

type Files = Map<string, RemoteFile>;

const WEIGHTS = 'model.safetensors';
/** Beside these, the other ONNX files of a repository are usually quantised copies. */
const USUAL_FILES = ['model.onnx', 'onnx/model.onnx'];
/** Raise it when the same files make another model, so that cached ones are made again. */
const MAKER_VERSION = 1;
/** A change in these is no new version of the model. */
const PROSE = /\.(md|png|jpe?g|gif|gitattributes)$/i;

/** The hub answers alike for a private repository and for none. */
export function explained(
  { repository, revision, mayBePath }: HubName,
  { status, code }: Refused,
): InputError {
  const token = process.env.HF_TOKEN ? 'HF_TOKEN does not give access to it' : 'set HF_TOKEN';
  if (code === 'GatedRepo')
    return new InputError(
      `${repository} is gated. Accept its terms at ${hubUrl()}/${repository}, and set HF_TOKEN to a token of that account.`,
    );
  if (code === 'RevisionNotFound') return new InputError(`${repository} has no revision "${revision}".`);
  const name = revision === 'main' ? repository : `${repository}@${revision}`;
  const absent = mayBePath
    ? `There is no file or folder ${name}, and ${hubUrl()} gives no model of that name`
    : `${hubUrl()} gives no model ${name}`;
  return new InputError(
    `${absent} (status ${status}). Check the spelling. If the model is private, ${token}.`,
  );
}

async function filesOf(connection: Connection, { repository, revision }: HubName): Promise<Files> {
  const files: Files = new Map();
  const entries = listFiles({
    repo: { type: 'model', name: repository },
    revision,
    recursive: true,
    hubUrl: hubUrl(),
    fetch: (url) => connection.get(new URL(url as string), { accept: 'application/json' }),
  });
  const base = `${hubUrl()}/${repository}/resolve/${encodeURIComponent(revision)}`;
  await connection.wait(async () => {
    for await (const { type, path, size, oid, lfs } of entries) {
      if (type !== 'file') continue;
      const hash = lfs
        ? ({ kind: 'sha256', value: lfs.oid } as const)
        : ({ kind: 'git', value: oid ?? '' } as const);
      files.set(path, {
        url: new URL(`${base}/${path.split('/').map(encodeURIComponent).join('/')}`),
        bytes: lfs?.size ?? size,
        // The hub hides the hashes of a gated repository.
        ...(/^[0-9a-f]+$/.test(hash.value) && { hash }),
      });
    }
  });
  return files;
}

/** Undefined where the model is to be built from its weights. */
function onnxFileOf({ repository, file }: HubName, files: Files): string | undefined {
  const all = [...files.keys()].filter((path) => /\.onnx$/i.test(path));
  if (file === WEIGHTS || (!file && all.length === 0)) return undefined;
  const matches = file ? all.filter((path) => path.endsWith(`/${file}`)) : all;
  const chosen = (file ? [file] : USUAL_FILES).find((path) => all.includes(path));
  if (chosen ?? matches.length === 1) return chosen ?? matches[0];
  const problem = matches.length > 1 ? 'several ONNX files' : `no ONNX file ${file}`;
  const advice =
    all.length > 0 ? ` Name one of these, as in ${repository}:${all[0]}\n${listSome(all, 20)}` : '';
  throw new InputError(`${repository} has ${problem}.${advice}`);
}

/** Undefined where the repository has no such file, or it is not JSON. */
async function jsonIn(files: Files, name: string, folder: string, onProgress: OnProgress): Promise<unknown> {
  const [file, path] = [files.get(name), join(folder, name)];
  if (!file) return undefined;
  await download(file, path, onProgress);
  return ifPossible(() => JSON.parse(readBytes(path, 'configuration').toString()) as unknown);
}

/** Gives the names of the files. The tokenizer beside the model comes before that of the whole repository. */
async function fetchTokenizer(
  files: Files,
  model: string,
  folder: string,
  onProgress: OnProgress,
): Promise<string[]> {
  const from = [posix.dirname(model), '.'].find((each) => files.has(posix.join(each, TOKENIZER)));
  const names = from ? TOKENIZER_FILES.filter((name) => files.has(posix.join(from, name))) : [];
  for (const name of names)
    await download(files.get(posix.join(from!, name))!, join(folder, name), onProgress);
  return names;
}

function fromOnnx({ repository }: HubName, files: Files, path: string): Offer['make'] {
  function beside(location: string): RemoteFile {
    const file = files.get(posix.join(posix.dirname(path), location));
    if (file) return file;
    throw new InputError(
      `${path} of ${repository} keeps weights in ${location}, which the repository lacks.`,
    );
  }
  return async (folder, model, onProgress) => {
    const card = cardOfConfigs(
      await jsonIn(files, MODEL_CONFIG, folder, onProgress),
      await jsonIn(files, PREPROCESSOR_CONFIG, folder, onProgress),
    );
    return [
      ...(await fetchTokenizer(files, path, folder, onProgress)),
      ...(await fetchOnnx({ file: files.get(path)!, beside, card }, folder, model, onProgress)),
    ];
  };
}

function fromWeights({ repository }: HubName, files: Files): Offer['make'] {
  const refusal = (reason: string): InputError =>
    new InputError(
      `${repository} has no ONNX file, and cannot be built from its weights: ${reason}. That works for ${BUILT_FAMILIES}. ` +
        'Export it to ONNX, or name a repository that has an export, as those of onnx-community do.',
    );
  return async (folder, model, onProgress) => {
    const config = timmConfig.safeParse(await jsonIn(files, MODEL_CONFIG, folder, onProgress)).data;
    const [file, path] = [files.get(WEIGHTS), join(folder, WEIGHTS)];
    if (!config) throw refusal('it is not a model of timm');
    const obstacle = obstacleOf(config);
    if (obstacle || !file) throw refusal(obstacle ?? `it has no ${WEIGHTS}`);
    await download(file, path, onProgress);
    let stored: Safetensors;
    try {
      stored = decodeSafetensors(readBytes(path, 'weights'), { isForeign: true });
    } catch (error) {
      throw new InputError(`Cannot read ${WEIGHTS} of ${repository}: ${messageOf(error)}.`);
    }
    writeAtomic(model, encodeOnnx(buildTimm(posix.basename(repository), config, stored.tensors)));
    rmSync(path);
    return [];
  };
}

function versionOf(files: Files): string {
  const content = [...files].flatMap(([each, file]) => (PROSE.test(each) ? [] : [each, identityOf(file)]));
  // Only the copies that were made without their tokenizer are out of date.
  const maker = [...files.keys()].some((path) => posix.basename(path) === TOKENIZER)
    ? [MAKER_VERSION, TOKENIZER]
    : MAKER_VERSION;
  return sha256Of(JSON.stringify([maker, content])).slice(0, 16);
}

/** A repository's tokenizer, without its model. */
export async function offerOfTokenizer(connection: Connection, name: HubName): Promise<Offer> {
  const files = await filesOf(connection, name);
  const path = name.file ?? TOKENIZER;
  if (posix.basename(path) !== TOKENIZER || !files.has(path))
    throw new InputError(`${name.repository} has no tokenizer in ${path}. --tokenizer takes a ${TOKENIZER}.`);
  return {
    version: versionOf(files),
    make: (folder, _, onProgress) => fetchTokenizer(files, path, folder, onProgress),
  };
}

export async function offerOfHub(connection: Connection, name: HubName): Promise<Offer> {
  const files = await filesOf(connection, name);
  const path = onnxFileOf(name, files);
  return {
    version: versionOf(files),
    make: path ? fromOnnx(name, files, path) : fromWeights(name, files),
  };
}
