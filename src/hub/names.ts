/** Tells a URL and a name on the Hugging Face hub from a path. This file loads no client. */
import { lstatSync } from 'node:fs';
import { ifPossible, InputError } from '../support/errors.js';

export interface HubName {
  /** `owner/name`. */
  repository: string;
  revision: string;
  /** The ONNX file that is meant, where the repository has several. */
  file?: string;
  /** It was written in a way that a path could be too. */
  mayBePath: boolean;
}

const PUBLIC_HUB = 'https://huggingface.co';
const URL_START = /^https?:\/\//i;
const HUB_START = /^hf:(\/\/)?/i;
const HUB_NAME = /^(\w[\w.-]*)\/(\w[\w.-]*)(?:@([^\s:]+))?(?::(.+))?$/;
/** The page of a repository, of one of its revisions, or of one of its files. */
const HUB_PAGE = /^\/(\w[\w.-]*\/\w[\w.-]*)(?:\/(?:tree|blob|resolve)\/([^/]+)(?:\/(.+))?)?\/?$/;
const FILE_ENDING = /\.(onn?x?|ort|json|ya?ml|[cm]?[jt]s|safetensors|pt|pth|bin|pb|h5|keras|tflite|data)$/i;
/** Usual names of folders, which own no repositories. */
const FOLDERS = /^(runs?|models?|out|output|dist|build|data|tmp|onnx)$/i;

export function hubUrl(): string {
  const url = (process.env.HF_ENDPOINT || PUBLIC_HUB).replace(/\/+$/, '');
  if (URL_START.test(url) && URL.canParse(url)) return url;
  throw new InputError(`HF_ENDPOINT must be a URL such as ${PUBLIC_HUB}, but is "${url}".`);
}

/** A link that leads nowhere counts too. */
function exists(path: string): boolean {
  return ifPossible(() => lstatSync(path)) !== undefined;
}

/** Whether MODEL is to be fetched. What exists here never is, and neither is what looks like a mistyped path. */
export function isRemote(model: string): boolean {
  if (exists(model)) return false;
  if (URL_START.test(model) || HUB_START.test(model)) return true;
  const [, owner, name, , file] = HUB_NAME.exec(model) ?? [];
  if (!owner || exists(owner) || FOLDERS.test(owner)) return false;
  return file !== undefined || !FILE_ENDING.test(name);
}

function parseUrl(model: string): URL | HubName {
  if (!URL.canParse(model))
    throw new InputError(`MODEL starts like a URL, but "${model}" is not a valid one.`);
  const url = new URL(model);
  if (url.username || url.password)
    throw new InputError(
      `The URL of the model at ${url.host} holds a password, which a run would save. Download the file, and name its path.`,
    );
  const isHub = [PUBLIC_HUB, new URL(hubUrl()).origin].includes(url.origin);
  const [, repository, revision = 'main', path] = (isHub && HUB_PAGE.exec(url.pathname)) || [];
  if (!repository || FILE_ENDING.test(repository)) return url;
  const decoded = (text: string): string => ifPossible(() => decodeURIComponent(text)) ?? text;
  const file = path && !url.pathname.includes('/tree/') ? decoded(path) : undefined;
  return { repository, revision: decoded(revision), file, mayBePath: false };
}

/** Takes what `isRemote` accepts: a URL, or `[hf:]owner/name[@revision][:file]`. */
export function parseRemote(model: string): URL | HubName {
  if (URL_START.test(model)) return parseUrl(model);
  const bare = model.replace(HUB_START, '');
  const [, owner, name, revision = 'main', file] = HUB_NAME.exec(bare) ?? [];
  if (owner) return { repository: `${owner}/${name}`, revision, file, mayBePath: bare === model };
  throw new InputError(
    `"${model}" is not a name on the hub. Write hf:owner/name, then perhaps @revision, then perhaps :file.onnx.`,
  );
}
