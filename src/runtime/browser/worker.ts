/** The engine of a page. It has a thread of its own, so that the page can end it when it hangs. */
import type * as Ort from 'onnxruntime-web';
import { messageOf } from '../../support/errors.js';
import { answer, type Answer, type Call } from '../calls.js';
import { Engine, type Platform } from '../engine.js';
import type { Profile } from '../profile.js';
import { clockOf } from '../slices.js';
import { coresOfBrowser, identify } from './identity.js';
import { persistently, reattach, type ServedData } from './wire.js';

const ROOT = new URL('../../', import.meta.url);

let captured: string[] | undefined;
// The runtime logs to the console, and binds these functions as it loads.
for (const level of ['log', 'warn', 'error'] as const) {
  const print = console[level].bind(console);
  console[level] = (...parts: unknown[]) => (captured ? captured.push(parts.join(' ')) : print(...parts));
}

async function captureLog(action: () => Promise<void>): Promise<string> {
  const lines = (captured = []);
  await action().finally(() => (captured = undefined));
  return lines.join('\n');
}

async function open({ provider, threads: wanted }: Profile): Promise<Platform> {
  const ort = (await import(new URL(`ort/ort.${provider}.min.mjs`, ROOT).href)) as typeof Ort;
  const threads = !crossOriginIsolated ? 1 : wanted === 'all' ? coresOfBrowser() : wanted;
  ort.env.wasm.numThreads = threads;
  return {
    ort,
    threads,
    clock: clockOf(() => performance.now()),
    captureLog,
    locate(data) {
      const { files, urls } = data as unknown as ServedData;
      return files.map((path, index) => ({ path, data: new URL(urls[index], ROOT).href }));
    },
    describe: async () => ({
      ...(await identify(provider === 'webgpu' ? await ort.env.webgpu.device : undefined)),
      runtime: `onnxruntime-web ${ort.env.versions.web}`,
      threads: ort.env.wasm.numThreads,
    }),
  };
}

async function download(url: string): Promise<ArrayBuffer> {
  const response = await fetch(new URL(url, ROOT));
  if (!response.ok) throw new Error(await response.text());
  return response.arrayBuffer();
}

const engine = new Engine(open);

function fatal(error: unknown): Answer {
  return { error: messageOf(error), isFatal: true };
}

addEventListener('message', ({ data }: MessageEvent<Call>) => {
  void reattach(data, (url) => persistently(() => download(url)))
    .then((call) => answer(engine, call as Call), fatal)
    .then((reply) => postMessage(reply));
});
// An abort inside an asynchronous call of the runtime leaves that call unanswered.
addEventListener('unhandledrejection', ({ reason }) => postMessage(fatal(reason)));
