/** Who made a claim's file, and whether that process still lives. */
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { hostname } from 'node:os';
import { onExit } from 'signal-exit';
import { sha256Of } from './digest.js';
import { ifPossible } from './errors.js';

const HEARTBEAT_MS = 5000;
/** A process on another machine, or in another container, is known only by its heartbeat. */
const SILENCE_MS = 60_000;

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
