/** Gives the ONNX file that MODEL names, and fetches it where that is a URL or a name on the hub. */
import { posix } from 'node:path';
import { TOKENIZER } from '../data/text/tokenizer.js';
import { InputError } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import { describeUrl, identityOf, type RemoteFile } from './download.js';
import { hubUrl, isRemote, parseRemote, type HubName } from './names.js';
import { fetchOnnx } from './onnx-files.js';
import { isOffline, Refused, shown, Unreachable, withConnection, type Connection } from './request.js';
import { Shelf, type Offer } from './store.js';

/** Nobody should wait long to hear whether the copy at hand is still the newest. */
const PATIENCE_WITH_COPY_S = 5;

interface Source {
  /** For messages. */
  name: string;
  host: string;
  shelf: Shelf;
  /** The name is that of one content for ever, so a copy needs no asking. */
  isPinned: boolean;
  offer(connection: Connection): Promise<Offer>;
  explain(refusal: Refused): InputError | Promise<InputError>;
}

function urlSource(url: URL): Source {
  const value = /^#sha256=(.*)$/i.exec(url.hash)?.[1].toLowerCase();
  if (value !== undefined && !/^[0-9a-f]{64}$/.test(value))
    throw new InputError(`The #sha256= of ${shown(url)} must have 64 hexadecimal digits.`);
  const beside = (path: string): Promise<RemoteFile> =>
    withConnection((connection) =>
      describeUrl(connection, new URL(path.split('/').map(encodeURIComponent).join('/'), url)),
    );
  return {
    name: shown(url),
    host: url.host,
    shelf: new Shelf(posix.parse(url.pathname).name, url.href),
    isPinned: value !== undefined,
    async offer(connection) {
      const file: RemoteFile = {
        ...(await describeUrl(connection, url)),
        ...(value && { hash: { kind: 'sha256', value } }),
      };
      return { version: identityOf(file), make: (...where) => fetchOnnx({ file, beside }, ...where) };
    },
    explain: (refusal) => refusal,
  };
}

/** The hub's client loads only when it is used. */
function hubSource(name: HubName, given: string, isTokenizer: boolean): Source {
  const { repository, revision, file } = name;
  const key = [hubUrl(), repository, revision, file];
  const client = (): Promise<typeof import('./repository.js')> => import('./repository.js');
  return {
    name: given,
    host: new URL(hubUrl()).host,
    shelf: isTokenizer
      ? new Shelf(posix.basename(repository), [...key, TOKENIZER], TOKENIZER)
      : new Shelf(posix.basename(repository), key),
    isPinned: /^[0-9a-f]{40}$/.test(revision),
    offer: async (connection) =>
      (await client())[isTokenizer ? 'offerOfTokenizer' : 'offerOfHub'](connection, name),
    explain: async (refusal) => (await client()).explained(name, refusal),
  };
}

async function fetched(model: string, isTokenizer: boolean, onProgress: OnProgress): Promise<string> {
  if (!isRemote(model)) return model;
  const remote = parseRemote(model);
  if (isTokenizer && remote instanceof URL)
    throw new InputError(
      `--tokenizer takes a path or a name on the hub. Download ${shown(remote)}, and name the file.`,
    );
  const source = remote instanceof URL ? urlSource(remote) : hubSource(remote, model, isTokenizer);
  const copy = source.shelf.find();
  if (copy && (source.isPinned || isOffline())) return copy;
  let offer: Offer | undefined;
  try {
    offer = await withConnection((each) => source.offer(each), copy ? PATIENCE_WITH_COPY_S : undefined);
    return await source.shelf.fetch(offer, onProgress);
  } catch (error) {
    const isRefused = error instanceof Refused;
    if (!isRefused && !(error instanceof Unreachable)) throw error;
    const trouble = `${source.host} ${isRefused ? `answers with status ${error.status}` : `cannot be reached (${error.message})`}`;
    if (copy) {
      onProgress({ type: 'note', message: `${trouble}, so the cached copy of ${source.name} is used.` });
      return copy;
    }
    if (isRefused) throw await source.explain(error);
    if (offer)
      throw new InputError(
        `The download of ${source.name} broke off: ${trouble}. Run the command again to go on with it.`,
      );
    const absent =
      !(remote instanceof URL) && remote.mayBePath ? 'is not a file or folder here, and is not' : 'is not';
    throw new InputError(
      `${source.name} ${absent} in the cache of downloaded models. ${trouble}. Connect once to download it, or name ${isTokenizer ? `a ${TOKENIZER}` : 'an ONNX file'}.`,
    );
  }
}

/** A path comes back as it is, whether or not it exists. */
export function modelFile(model: string, onProgress: OnProgress): Promise<string> {
  return fetched(model, false, onProgress);
}

/** The same for a tokenizer. Of a repository, only its files are fetched. */
export function tokenizerFile(tokenizer: string, onProgress: OnProgress): Promise<string> {
  return fetched(tokenizer, true, onProgress);
}

/** In turn, so that their progress does not mix. */
export async function modelFiles(models: string[], onProgress: OnProgress): Promise<string[]> {
  const files: string[] = [];
  for (const model of models) files.push(await modelFile(model, onProgress));
  return files;
}
