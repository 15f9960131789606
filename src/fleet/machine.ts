/**
 * One machine never measures two things at once, or measures while it trains. Trainings may share it. Each claim is
 * an empty file, whose name says who waits or holds, for what, and since when. So it holds across queues, and that
 * of a killed process is void at once.
 */
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { keepAlive, livingOwner, newIdentity } from '../support/claims.js';
import { ifPossible, InputError } from '../support/errors.js';
import { causeOf } from '../support/files.js';

export type Use = 'measuring' | 'training';
export type Release = () => void;

const CLAIM = /^(\d{15})\.(measuring|training)\.([\da-f-]+)\.(waits|holds)$/;
const POLL_MS = 50;
/** Anyone may claim, and only remove their own. */
const SHARED_FOLDER = 0o1777;

function machineFolder(): string {
  // On macOS, each user has a temporary folder of their own.
  return (
    process.env.TRIMTAB_MACHINE_DIR ||
    join(process.platform === 'win32' ? tmpdir() : '/tmp', 'trimtab-machine')
  );
}

/** What stands in the way: a claim that holds, or one that has waited longer. */
function rivalOf(folder: string, own: string, use: Use): Use | undefined {
  for (const name of fs.readdirSync(folder).sort()) {
    const [, , theirs, identity, state] = CLAIM.exec(name) ?? [];
    if (!identity || name.startsWith(own)) continue;
    if (!livingOwner(join(folder, name), identity)) ifPossible(() => fs.rmSync(join(folder, name)));
    else if ((use === 'measuring' || theirs === 'measuring') && (state === 'holds' || name < own))
      return theirs as Use;
  }
  return undefined;
}

/** Waits its turn. `onWait` hears, again and again, what the machine is doing meanwhile, and may throw. */
export async function claimMachine(
  use: Use,
  onWait: (rival: Use, waitedMs: number) => void,
): Promise<Release> {
  const [folder, start] = [machineFolder(), Date.now()];
  const own = [String(start).padStart(15, '0'), use, newIdentity()].join('.');
  const [waits, holds] = ['waits', 'holds'].map((state) => join(folder, `${own}.${state}`));
  const release = keepAlive(holds, () => [waits, holds].forEach((file) => ifPossible(() => fs.rmSync(file))));
  /** It looks again once its claim is there to be seen: of two that claim together, one at least steps back. */
  function take(): Use | undefined {
    try {
      if (fs.mkdirSync(folder, { recursive: true })) fs.chmodSync(folder, SHARED_FOLDER);
      fs.writeFileSync(waits, '');
      const earlier = rivalOf(folder, own, use);
      if (earlier) return earlier;
      fs.writeFileSync(holds, '');
      const rival = rivalOf(folder, own, use);
      fs.rmSync(rival ? holds : waits);
      return rival;
    } catch (error) {
      throw new InputError(
        `Cannot write to ${folder}, where this machine's workers take turns: ${causeOf(error)}. TRIMTAB_MACHINE_DIR names another folder.`,
      );
    }
  }
  try {
    for (let rival = take(); rival; rival = take()) {
      onWait(rival, Date.now() - start);
      await delay(POLL_MS);
    }
    return release;
  } catch (error) {
    release();
    throw error;
  }
}
