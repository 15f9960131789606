/**
 * Keeps two processes from writing one thing. Each claimant makes an empty file whose name says who it is, and then
 * looks for the files of others. Unlike one shared lock file, that of a killed process can be removed at once, and
 * without a race.
 */
import { randomBytes, randomInt } from 'node:crypto';
import * as fs from 'node:fs';
import { hostname } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { onExit } from 'signal-exit';
import { sha256Of } from './digest.js';
import { ifPossible, InputError } from './errors.js';
import { causeOf, checkWritable } from './files.js';

const HEARTBEAT_MS = 5000;
/** A process on another machine, or in another container, is known only by its heartbeat. */
const SILENCE_MS = 60_000;
/** Two that claim at the same moment both step back, and try again after a random pause. */
const ATTEMPTS = 4;
const CLAIM = /^(\d+-\d+-[0-9a-f]{8}-[0-9a-f]{8})\.lock$/;

/** Names the space in which process ids mean the same. */
function machine(): string {
  const namespace = ifPossible(() => fs.readlinkSync('/proc/self/ns/pid'));
  return sha256Of(`${hostname()} ${namespace}`).slice(0, 8);
}

/** When a living process started, which tells it from a later one with its id; 0 where the system does not say. */
function startOf(pid: number): string | undefined {
  const stat = ifPossible(() => fs.readFileSync(`/proc/${pid}/stat`, 'utf8'));
  const fields = stat?.slice(stat.lastIndexOf(')') + 2).split(' ');
  if (fields) return fields[0] === 'Z' ? undefined : fields[19];
  try {
    process.kill(pid, 0);
    return '0';
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM' ? '0' : undefined;
  }
}

function isFresh(file: string): boolean {
  return Date.now() - (ifPossible(() => fs.statSync(file).mtimeMs) ?? 0) < SILENCE_MS;
}

/** Names one claim of this process. */
export function newIdentity(): string {
  return [process.pid, startOf(process.pid), machine(), randomBytes(4).toString('hex')].join('-');
}

/** The id of the process that made `file` under this identity, unless it has ended. */
export function livingOwner(file: string, identity: string): number | 'elsewhere' | undefined {
  const [pid, start, where] = identity.split('-');
  if (where !== machine()) return isFresh(file) ? 'elsewhere' : undefined;
  const now = startOf(Number(pid));
  return (now === '0' ? isFresh(file) : now === start) ? Number(pid) : undefined;
}

/** Gives a claim's file its heartbeat, until the function that this returns is called or the process ends. */
export function keepAlive(file: string, remove: () => void): () => void {
  const heartbeat = setInterval(
    () => ifPossible(() => fs.utimesSync(file, new Date(), new Date())),
    HEARTBEAT_MS,
  );
  heartbeat.unref();
  const unhook = onExit(() => release());
  function release(): void {
    clearInterval(heartbeat);
    unhook();
    remove();
  }
  return release;
}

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

/** Removes the folders from `folder` up to `top` that are empty. */
export function removeEmpty(folder: string, top: string): void {
  ifPossible(() => {
    for (let each = folder; each.length >= top.length; each = dirname(each)) fs.rmdirSync(each);
  });
}

/** Claims `path`, which need not exist, and returns the function that gives it up. Messages call it `what`. */
export async function lock(path: string, what: string): Promise<() => void> {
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
    if (tried === ATTEMPTS)
      throw new InputError(`${what} is being written by ${rival}, or name another --out.`);
    await setTimeout(randomInt(10, 100));
  }
  return keepAlive(own, () => {
    ifPossible(() => fs.rmSync(own));
    if (created) removeEmpty(folder, created);
  });
}

export async function withLock<T>(path: string, what: string, use: () => Promise<T>): Promise<T> {
  const release = await lock(path, what);
  try {
    return await use();
  } finally {
    release();
  }
}
