/** A headless Chromium that shows one page, in a profile of its own. */
import { spawn } from 'node:child_process';
import { closeSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { resolve } from 'node:path';
import { onExit } from 'signal-exit';
import { openLog, readLog } from '../log-file.js';
import type { Profile } from '../profile.js';

export interface Chromium {
  /** Resolves to how it ended. */
  ended: Promise<string>;
  stop(): Promise<void>;
}

const FLAGS = [
  '--headless',
  '--no-first-run',
  '--no-default-browser-check',
  '--password-store=basic',
  '--use-mock-keychain',
  '--disable-extensions',
  '--disable-breakpad',
  '--disable-dev-shm-usage',
  '--disable-renderer-backgrounding',
  // It reaches nothing but the page.
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--disable-quic',
  '--no-proxy-server',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
  // Nothing is sent down this pipe. Chromium quits when it closes, so even if this process is killed outright.
  '--remote-debugging-pipe',
];
const STDERR_KEPT = 300;

/** The further flags to try. WebGPU gets the machine's GPU first, and then the software adapter. */
export function flagChoices({ provider }: Profile): string[][] {
  if (provider !== 'webgpu') return [['--disable-gpu']];
  const vulkan = ['--use-angle=vulkan', '--enable-features=Vulkan', '--disable-vulkan-surface'];
  return [
    ['--enable-unsafe-webgpu', '--enable-gpu', ...(process.platform === 'linux' ? vulkan : [])],
    ['--enable-unsafe-webgpu', '--use-webgpu-adapter=swiftshader'],
  ];
}

export function launchChromium(executable: string, flags: string[], url: string): Chromium {
  const log = openLog();
  const folder = mkdtempSync(resolve(tmpdir(), 'trimtab-chromium-'));
  // Chromium does not start as root with its sandbox.
  const sandbox = process.getuid?.() === 0 ? ['--no-sandbox'] : [];
  const hasGroup = process.platform !== 'win32';
  const child = spawn(
    resolve(executable),
    [...FLAGS, ...sandbox, ...flags, `--user-data-dir=${folder}`, url],
    {
      detached: hasGroup,
      // Its temporary files go with its profile. The path is relative since that of a socket must be short.
      cwd: folder,
      env: { ...process.env, TMPDIR: '.', BREAKPAD_DUMP_LOCATION: folder },
      stdio: ['ignore', 'ignore', log, 'pipe', 'pipe'],
    },
  );
  const kill = (): void => {
    try {
      if (child.pid) process.kill(hasGroup ? -child.pid : child.pid, 'SIGKILL');
    } catch {
      // It has ended by itself.
    }
  };
  const cleanUp = (): void => {
    kill();
    rmSync(folder, { recursive: true, force: true, maxRetries: 10 });
  };
  const forgetExit = onExit(cleanUp);
  const ended = new Promise<string>((end) => {
    child.on('error', ({ message }) => end(message));
    child.on('exit', (status, signal) => end(signal ?? `status ${status}`));
  }).then((cause) => {
    const lastWords = readLog(log, -STDERR_KEPT).trim().split('\n').at(-1);
    closeSync(log);
    forgetExit();
    cleanUp();
    return `${executable} ended (${cause})${lastWords ? `: ${lastWords}` : ''}`;
  });
  return {
    ended,
    async stop() {
      if (child.exitCode === null && child.signalCode === null) kill();
      await ended;
    },
  };
}
