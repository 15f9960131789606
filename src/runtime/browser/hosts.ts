/** The two ways to a browser: start a Chromium here, or wait for someone to open the page. */
import { untilAborted } from '../../support/call.js';
import { messageOf } from '../../support/errors.js';
import { ignoreProgress, type OnProgress } from '../../support/progress.js';
import { Interruption, Timeout, type Connection } from '../calls.js';
import type { Engine } from '../engine.js';
import { thisMachine } from '../hardware.js';
import { ProviderUnavailable, startFirst, type Host, type Started } from '../host.js';
import type { Profile } from '../profile.js';
import { Bridge } from './bridge.js';
import { flagChoices, launchChromium } from './chromium.js';
import { findChromium } from './installs.js';
import { listen, type ServeOptions } from './server.js';

const CHROMIUM_START_MS = 60_000;
const CHROMIUM_ADVICE =
  'Install a current Chromium, Chrome or Edge ("apt install chromium"), or set TRIMTAB_CHROMIUM to its executable. ' +
  'With --serve, any browser can open the page.';
const PAGE_ADVICE = 'Use a current browser. WebGPU also needs HTTPS (--cert and --key) or localhost.';
const PLAIN_HTTP =
  'Over plain HTTP from another device, a page is not isolated: it has no threads and no WebGPU, its clock is ' +
  'coarse, it cannot keep the screen on, and the network can read the token and the models. ' +
  'Give --cert and --key, or forward the port to the device.';

export async function chromiumHost(profile: Profile, waitMs?: number): Promise<Host> {
  const unavailable = (reason: string, cause?: unknown): Error =>
    new ProviderUnavailable(profile, reason, CHROMIUM_ADVICE, cause);
  const executable = findChromium();
  const named = process.env.TRIMTAB_CHROMIUM;
  if (!executable)
    throw unavailable(named ? `TRIMTAB_CHROMIUM is ${named}, which is no file` : 'no Chromium was found');
  const bridge = new Bridge(profile.name, ignoreProgress);
  const site = await listen({ host: '127.0.0.1', port: 0 }, bridge.handle);

  // A whole new browser each time, since it may be its GPU process that crashed or hangs.
  const launches = flagChoices(profile).map((flags) => async (): Promise<Connection<Engine>> => {
    const chromium = launchChromium(executable, flags, site.urls[0]);
    const stop = (): Promise<void> => chromium.stop().then(() => bridge.dismiss());
    const waiting = new AbortController();
    const timer = setTimeout(
      () => waiting.abort(new Timeout(`${executable} did not open the page`)),
      waitMs ?? CHROMIUM_START_MS,
    );
    void chromium.ended.then((how) => waiting.abort(how));
    try {
      const engine = await bridge.connect(waiting.signal);
      return Object.assign(engine, { stop });
    } catch {
      await stop();
      throw unavailable(messageOf(waiting.signal.reason), waiting.signal.reason);
    } finally {
      clearTimeout(timer);
    }
  });
  return {
    async start() {
      const { engine, device } = await startFirst(profile, launches, CHROMIUM_ADVICE, waitMs);
      return { engine, device: { ...device, ...thisMachine(), cores: device.cores } };
    },
    close: () => site.close(),
  };
}

export async function servedHost(
  profile: Profile,
  options: ServeOptions,
  onProgress: OnProgress,
): Promise<Host> {
  const bridge = new Bridge(profile.name, onProgress);
  const site = await listen(options, bridge.handle);
  if (!site.isLoopback && !options.tls) onProgress({ type: 'warning', message: PLAIN_HTTP });
  let invitation = 'Open this in the browser to measure';

  async function awaitPage(): Promise<Connection<Engine>> {
    const connected = bridge.connect(AbortSignal.timeout(options.waitMs));
    if (!bridge.hasPage) {
      const message = `${invitation}:\n${site.urls.map((url) => `  ${url}`).join('\n')}`;
      onProgress({ type: 'link', url: site.urls[0], message });
    }
    invitation = 'The page is gone. To go on, open it again in the same browser';
    const page = connected.catch(() => {
      throw new Error(`No browser opened the page in ${options.waitMs / 1000} s. --wait allows longer.`);
    });
    // After an abort nobody waits for it.
    page.catch(() => {});
    return untilAborted(() => page);
  }

  async function start(): Promise<Started> {
    try {
      const { engine, device } = await startFirst(profile, [awaitPage], PAGE_ADVICE);
      return { engine, device: { ...device, cpu: options.deviceName ?? device.cpu } };
    } catch (error) {
      if (error instanceof ProviderUnavailable && error.cause instanceof Interruption) return start();
      throw error;
    }
  }

  return {
    start,
    show: (event) => bridge.show(event),
    close(failure) {
      bridge.dismiss(failure);
      return site.close();
    },
  };
}
