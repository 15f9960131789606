/** Data from URLs, kept by URL and fingerprint. An entry appears whole and never changes, so workers can share them. */
import * as fs from 'node:fs';
import { join, posix } from 'node:path';
import { z } from 'zod';
import { confinedTo } from '../../data/files/confinement.js';
import { fingerprintOf } from '../../data/fingerprint.js';
import type { Hooks } from '../../options/options.js';
import { cacheFolder } from '../../support/cache-folder.js';
import { sha256Of } from '../../support/digest.js';
import { ifPossible } from '../../support/errors.js';
import { readJson, stamp, unstamp, type Format } from '../../support/formats.js';
import { rename, writeJson } from '../../support/write.js';
import { isPlainName } from '../file-names.js';
import { isArchive, unpack } from './archives.js';
import { checkUrl, request, save, type Permission } from './download.js';
import { fingerprint } from './options.js';

const DAY_MS = 24 * 3600 * 1000;
const KEPT_DAYS = { entry: 30, draft: 1 };
/** Only such names are ever removed. */
const NAME = /^[0-9a-f]{16}-(fp1-[0-9a-f]{32}|latest\.json|draft-\w{6})$/;

const latestSchema = z.strictObject({ fingerprint, etag: z.string().optional() });
const LATEST: Format<z.output<typeof latestSchema>> = {
  what: 'record of a download',
  name: 'trimtab-download',
  version: 1,
  schema: latestSchema,
};

export interface Located {
  path: string;
  /** All that it may lead to. */
  folders: string[];
  fingerprint: string;
}

function removeOld(cache: string): void {
  for (const name of fs.readdirSync(cache).filter((each) => NAME.test(each))) {
    const [path, days] = [join(cache, name), KEPT_DAYS[name.includes('draft') ? 'draft' : 'entry']];
    ifPossible(
      () => Date.now() - fs.statSync(path).mtimeMs > days * DAY_MS && fs.rmSync(path, { recursive: true }),
    );
  }
}

function fileNameOf({ pathname }: URL): string {
  const name = ifPossible(() => decodeURIComponent(posix.basename(pathname))) ?? '';
  return isPlainName(name) ? name : 'data';
}

/** `expected` spares the request where the cache has such data. What is found may have another fingerprint. */
export async function fetched(
  url: URL,
  expected: string | undefined,
  permission: Permission,
  hooks: Hooks,
): Promise<Located> {
  checkUrl(url, permission);
  const [cache, name] = [join(cacheFolder(), 'downloads'), fileNameOf(url)];
  const stem = join(cache, sha256Of(Buffer.from(url.href)).slice(0, 16));
  const pathIn = (folder: string): string => (isArchive(name) ? folder : join(folder, name));
  const printOf = (folder: string): Promise<string> =>
    confinedTo([folder], () => fingerprintOf(pathIn(folder), hooks.onProgress));
  function entry(print: string): Located {
    const folder = `${stem}-${print}`;
    fs.utimesSync(folder, new Date(), new Date());
    return { path: pathIn(folder), folders: [folder], fingerprint: print };
  }
  async function isCached(print: string): Promise<boolean> {
    const folder = `${stem}-${print}`;
    if (!fs.existsSync(folder)) return false;
    if ((await printOf(folder).catch(() => hooks.signal?.throwIfAborted())) === print) return true;
    fs.rmSync(folder, { recursive: true, force: true });
    return false;
  }

  if (expected && (await isCached(expected))) return entry(expected);
  const record = `${stem}-latest.json`;
  const latest = ifPossible(() => unstamp(LATEST, readJson(record, LATEST.what), record));
  const etag = latest?.etag && (await isCached(latest.fingerprint)) ? latest.etag : undefined;
  const response = await request(url, permission, { etag, signal: hooks.signal });
  if (!response) return entry(latest!.fingerprint);

  fs.mkdirSync(cache, { recursive: true, mode: 0o700 });
  removeOld(cache);
  const draft = fs.mkdtempSync(`${stem}-draft-`);
  try {
    const [content, archive] = [join(draft, 'content'), join(draft, 'archive')];
    fs.mkdirSync(content);
    await save(response, isArchive(name) ? archive : pathIn(content), permission, hooks);
    if (isArchive(name)) await unpack(archive, name, content, permission.mostBytes);
    const print = await printOf(content);
    // An earlier download, or another worker's, may be there.
    if (!(await isCached(print))) rename(content, `${stem}-${print}`);
    writeJson(record, stamp(LATEST, { fingerprint: print, etag: response.headers.get('etag') ?? undefined }));
    return entry(print);
  } finally {
    fs.rmSync(draft, { recursive: true, force: true });
  }
}
