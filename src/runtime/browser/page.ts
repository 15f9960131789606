/** The page: passes calls to its worker, posts the answers, and shows how far the work is. */
import type { ProgressEvent } from '../../support/progress.js';
import type { Answer, Call } from '../calls.js';
import { floatsAsBits, persistently, sleep, type PageEvent } from './wire.js';

/** A device that wakes up is busy with that at first. */
const SETTLING_MS = 1000;
const CONFLICT = 409;
const STATES = {
  measuring: ['Measuring', 'Keep this page in front, and the screen on.'],
  lost: ['Connection lost', 'Trying again. If the command has ended, close this page.'],
  refused: ['Not connected', 'Another browser is being measured, or the command has ended.'],
  done: ['Finished', 'The results are on the computer. You can close this page.'],
  failed: ['Stopped', ''],
};

const base = `pages/${tabId()}`;
const events = new EventSource(`${base}/events`);
const awake = document.getElementById('awake')!;
let worker: Worker | undefined;
let wakeLock: WakeLockSentinel | undefined;
let timesHidden = 0;
let reported: Promise<unknown> = Promise.resolve();

/** With it, a reloaded page takes the place of its former self, which the server may still believe in. */
function tabId(): string {
  const fresh = crypto.getRandomValues(new Uint32Array(4)).join('_');
  try {
    return (sessionStorage.trimtab ??= fresh) as string;
  } catch {
    return fresh;
  }
}

function write(id: string, text: string): void {
  document.getElementById(id)!.textContent = text;
}

function setState(state: keyof typeof STATES, advice = STATES[state][1]): void {
  document.body.dataset.state = state;
  write('state', STATES[state][0]);
  write('advice', advice);
}

function show(event: ProgressEvent): void {
  if (event.type !== 'progress') return write('message', event.message);
  const share = event.total > 0 ? event.done / event.total : 1;
  document.querySelector('progress')!.value = share;
  write('stage', event.stage);
  write('percent', `${Math.floor(100 * share)}%`);
  write('detail', event.detail ?? '');
}

function post(path: string, body?: string): Promise<Response | undefined> {
  // A request that is kept alive still leaves when the page is frozen, but it cannot carry much.
  const request = (): Promise<Response> =>
    fetch(`${base}/${path}`, { method: 'POST', body, keepalive: !body });
  return persistently(request).catch(() => undefined);
}

async function untilVisible(): Promise<void> {
  while (document.hidden) {
    await new Promise((resolve) => document.addEventListener('visibilitychange', resolve, { once: true }));
    await sleep(SETTLING_MS);
  }
}

function ask(engine: Worker, call: Call): Promise<Answer> {
  return new Promise((resolve) => {
    engine.onmessage = ({ data }: MessageEvent<Answer>) => resolve(data);
    engine.onerror = ({ message }) => resolve({ error: message ?? 'its worker did not load', isFatal: true });
    engine.postMessage(call);
  });
}

async function perform(serial: number, call: Call): Promise<void> {
  const engine = (worker ??= new Worker(new URL('worker.js', import.meta.url), { type: 'module' }));
  let answer: Answer;
  let before: number;
  // A hidden page is throttled or frozen, so times that were taken while it was are taken again.
  do {
    await untilVisible();
    before = timesHidden;
    answer = await ask(engine, call);
  } while (call.method === 'time' && 'result' in answer && timesHidden !== before);
  const response = await post(`answers/${serial}`, JSON.stringify(answer, floatsAsBits));
  if (!response || response.ok || response.status === CONFLICT) return;
  const refused: Answer = { error: `its answer was refused: ${await response.text()}`, isFatal: true };
  await post(`answers/${serial}`, JSON.stringify(refused));
}

function stopWorker(): void {
  worker?.terminate();
  worker = undefined;
}

function reportVisibility(): void {
  if (events.readyState !== EventSource.OPEN) return;
  // One after another, or the server could hear them in the wrong order.
  reported = reported.then(() => post(document.hidden ? 'hidden' : 'visible'));
  keepAwake();
}

/** Hiding releases the lock. Safari grants the first only after a tap, so a refusal brings up a button. */
function keepAwake(): void {
  if (document.hidden || !('wakeLock' in navigator)) return;
  navigator.wakeLock.request('screen').then(
    (lock) => {
      void wakeLock?.release();
      [wakeLock, awake.hidden] = [lock, true];
    },
    () => (awake.hidden = false),
  );
}

function end(failure: string | undefined): void {
  events.close();
  stopWorker();
  void wakeLock?.release();
  setState(failure ? 'failed' : 'done', failure);
}

document.addEventListener('visibilitychange', () => {
  if (document.hidden) timesHidden++;
  reportVisibility();
});
awake.addEventListener('click', keepAwake);
events.onopen = () => {
  setState('measuring');
  reportVisibility();
};
events.onerror = () => {
  stopWorker();
  setState(events.readyState === EventSource.CLOSED ? 'refused' : 'lost');
};
events.onmessage = ({ data }: MessageEvent<string>) => {
  const event = JSON.parse(data) as PageEvent;
  if (event.type === 'call') void perform(event.serial, event.call);
  else if (event.type === 'stop') stopWorker();
  else if (event.type === 'show') show(event.event);
  else end(event.failure);
};
