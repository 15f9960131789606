/** Ctrl-C, and a scheduler's SIGTERM: the work stops in good order, and the user learns how to go on. */
import { constants } from 'node:os';
import { isSpaceModule } from '../spaces/load.js';
import { commandLine } from '../support/text.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
/** npm passes on the Ctrl-C that its child has already had from the terminal. */
const ECHO_MS = 1000;

export class Interrupted extends Error {
  constructor(readonly signal: (typeof SIGNALS)[number]) {
    super(`Stopped by ${signal}.`);
  }

  get status(): number {
    return 128 + constants.signals[this.signal];
  }
}

/** The first signal aborts the work. A later one ends the process at once. */
export async function interruptible<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const controller = new AbortController();
  let firstAt: number | undefined;
  function interrupt(signal: Interrupted['signal']): void {
    const reason = new Interrupted(signal);
    if (performance.now() - (firstAt ??= performance.now()) > ECHO_MS) process.exit(reason.status);
    controller.abort(reason);
  }
  for (const signal of SIGNALS) process.on(signal, interrupt);
  try {
    return await work(controller.signal);
  } finally {
    for (const signal of SIGNALS) process.off(signal, interrupt);
  }
}

/** The run's config has its options, but for a module, which only the user may name. */
export function resumeCommand(
  command: string,
  out: string,
  { space, metric, json, quiet }: { space?: unknown; metric?: unknown; json?: boolean; quiet?: boolean } = {},
): string {
  const module = typeof space === 'string' && isSpaceModule(space) ? ['--space', space] : [];
  if (typeof metric === 'string') module.push('--metric', metric);
  const switches = [...(json ? ['--json'] : []), ...(quiet ? ['--quiet'] : [])];
  return commandLine(['trimtab', command, ...module, '--out', out, '--resume', ...switches]);
}
