/** Does the pieces of one stage of a sweep, in turn or all at once, and reports on them as one. */
import { setMaxListeners } from 'node:events';
import type { Hooks } from '../options/options.js';
import { abortable } from '../support/call.js';
import type { OnProgress, ProgressEvent } from '../support/progress.js';

export interface Piece {
  name: string;
  work(hooks: Hooks): Promise<void>;
}

export interface Stage {
  /** As in "Run 3 of 12". */
  noun: string;
  pieces: Piece[];
  /** Of the same kind, in earlier calls. */
  doneBefore?: number;
}

export type Heard = Hooks & { onProgress: OnProgress };

/** Many runs say the same, which is heard once. A checkpoint is no news: the sweep's own command resumes it. */
function relay(onProgress: OnProgress): (name: string, event: ProgressEvent) => void {
  const said = new Set<string>();
  return (name, event) => {
    if (event.type === 'progress') return onProgress(event);
    if (event.type === 'checkpoint' || said.has(event.message)) return;
    said.add(event.message);
    onProgress({ ...event, message: `${name}: ${event.message}` });
  };
}

function perform(piece: Piece, hooks: Hooks): Promise<void> {
  return abortable((_: undefined, own: Hooks) => piece.work(own))(undefined, hooks);
}

export async function inTurn(
  { noun, pieces, doneBefore = 0 }: Stage,
  { onProgress, signal }: Heard,
): Promise<void> {
  const tell = relay(onProgress);
  for (const [index, piece] of pieces.entries()) {
    const message = `${noun} ${doneBefore + index + 1} of ${doneBefore + pieces.length}: ${piece.name}`;
    onProgress({ type: 'note', message });
    await perform(piece, { signal, onProgress: (event) => tell(piece.name, event) });
  }
}

/** The first error stops the others, and is thrown once they have ended. */
export async function atOnce({ noun, pieces, doneBefore = 0 }: Stage, hooks: Heard): Promise<void> {
  if (pieces.length === 0) return;
  const stop = new AbortController();
  const signal = AbortSignal.any([stop.signal, hooks.signal ?? []].flat());
  setMaxListeners(0, signal);
  const [tell, total] = [relay(hooks.onProgress), doneBefore + pieces.length];
  const running = new Map<Piece, string>();
  let done = doneBefore;
  function show(): void {
    const [first] = running.values();
    const count = `${done} of ${total} done, ${running.size} under way`;
    hooks.onProgress({
      type: 'progress',
      stage: `${noun}s`,
      done,
      total,
      detail: first ? `${count}; ${first}` : count,
    });
  }
  async function follow(piece: Piece): Promise<void> {
    function onProgress(event: ProgressEvent): void {
      if (event.type !== 'progress') return tell(piece.name, event);
      running.set(
        piece,
        `${piece.name}: ${event.stage} ${Math.floor((100 * event.done) / (event.total || 1))}%`,
      );
      show();
    }
    await perform(piece, { signal, onProgress });
    running.delete(piece);
    done++;
    show();
  }
  show();
  await Promise.all(pieces.map((piece) => follow(piece).catch((error: unknown) => stop.abort(error))));
  stop.signal.throwIfAborted();
}
