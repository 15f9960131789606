/**
 * Keeps two processes from writing one thing. Each claimant makes an empty file whose name says who it is, and then
 * looks for the files of others. Unlike one shared lock file, that of a killed process can be removed at once, and
 * without a race.
 */
import { randomInt } from 'node:crypto';
import * as fs from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { keepAlive, livingOwner, newIdentity } from './claims.js';
import { ifPossible, InputError } from './errors.js';
import { causeOf, checkWritable, removeEmpty } from './files.js';

/** Two that claim at the same moment both step back, and try again after a random pause. */
const ATTEMPTS = 4;
const POLL_MS = 200;
const CLAIM = /^(\d+-\d+-[0-9a-f]{8}-[0-9a-f]{8})\.lock$/;

/** Describes another living claimant, and removes the files of dead ones. */
function rivalOf(own: string, prefix: string): string | undefined {
  for (const name of fs.readdirSync(dirname(own))) {
    const claim = name.startsWith(prefix) && name !== basename(own) && CLAIM.exec(name.slice(prefix.length));
    if (!claim) continue;
    const file = join(dirname(own), name);
    const pid = livingOwner(file, claim[1]);
    if (pid === 'elsewhere')
      return `a process on another machine or in another container. If that has ended, wait a minute or delete ${file}`;
    if (pid) return `process ${pid}. Wait for it to end`;
    fs.rmSync(file, { force: true });
  }
  return undefined;
}

/** Gives the function that gives `path` up, or describes the process that has it. */
async function tryLock(path: string): Promise<(() => void) | string> {
  const real = ifPossible(() => fs.realpathSync(path)) ?? resolve(path);
  const [folder, prefix] = [dirname(real), `.${basename(real).slice(0, 100)}.`];
  const own = join(folder, `${prefix}${newIdentity()}.lock`);
  checkWritable(dirname(path));
  let created: string | undefined;
  for (let tried = 1; ; tried++) {
    try {
      created = fs.mkdirSync(folder, { recursive: true }) ?? created;
      fs.writeFileSync(own, '');
    } catch (error) {
      throw new InputError(`Cannot write to the folder ${dirname(path)}: ${causeOf(error)}.`);
    }
    const rival = rivalOf(own, prefix);
    if (!rival) break;
    fs.rmSync(own);
    if (tried === ATTEMPTS) return rival;
    await setTimeout(randomInt(10, 100));
  }
  return keepAlive(own, () => {
    ifPossible(() => fs.rmSync(own));
    if (created) removeEmpty(folder, created);
  });
}

/** Claims `path`, which need not exist, and returns the function that gives it up. Messages call it `what`. */
export async function lock(path: string, what: string): Promise<() => void> {
  const outcome = await tryLock(path);
  if (typeof outcome !== 'string') return outcome;
  throw new InputError(`${what} is being written by ${outcome}, or name another --out.`);
}

/** Like `lock`, but waits for its turn. `onWait` is called a few times a second, and may throw. */
export async function awaitLock(path: string, onWait: () => void): Promise<() => void> {
  for (;;) {
    const outcome = await tryLock(path);
    if (typeof outcome !== 'string') return outcome;
    onWait();
    await setTimeout(POLL_MS);
  }
}

export async function withLock<T>(path: string, what: string, use: () => Promise<T>): Promise<T> {
  const release = await lock(path, what);
  try {
    return await use();
  } finally {
    release();
  }
}
