/** The page of `--serve`, in a Chromium that stands in for a phone. */
import { chromium, devices } from 'playwright-core';
import { expect, onTestFinished, test, vi } from 'vitest';
import { loadProfile } from '../../src/runtime/profile.js';
import { RuntimeFailure, withTarget } from '../../src/runtime/target.js';
import { endless, relu } from '../helpers/tiny-models.js';
import { need } from '../helpers/tools.js';

/** A headless page is never hidden by itself. */
function setHidden(page, value) {
  return page.evaluate((value) => {
    Object.defineProperty(document, 'hidden', { value, configurable: true });
    document.dispatchEvent(new Event('visibilitychange'));
  }, value);
}

test('a phone shows progress, and survives being hidden, a reload and a model that hangs', async ({
  skip,
}) => {
  const browser = await chromium.launch({ executablePath: need('Chromium', skip) });
  onTestFinished(() => browser.close());
  const page = await browser.newPage(devices['Pixel 5']);
  // As in Safari, the first wake lock needs a tap.
  await page.addInitScript(() => {
    let isAllowed = false;
    addEventListener('click', () => (isAllowed = true), true);
    navigator.wakeLock.request = async () => {
      if (!isAllowed) throw new DOMException('Permission was denied', 'NotAllowedError');
      window.locks = (window.locks ?? 0) + 1;
      return { release() {} };
    };
  });
  const [origins, events] = [new Set(), []];
  page.on('request', (request) => origins.add(new URL(request.url()).origin));
  function onProgress(event) {
    events.push(event);
    if (event.type === 'link' && events.length === 1) void page.goto(event.url);
  }

  async function use(target) {
    expect(target.device).toMatchObject({
      cpu: 'My phone',
      platform: expect.stringMatching(/^android/),
      threads: 2,
    });
    const id = await target.load(relu);
    target.show({ type: 'progress', stage: 'Profiling 40 kernels', done: 10, total: 40 });
    await page.getByText('Profiling 40 kernels 25%').waitFor();
    expect(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth)).toBe(true);

    const button = page.getByRole('button', { name: 'Keep the screen on' });
    await button.tap();
    await button.waitFor({ state: 'hidden' });

    await setHidden(page, true);
    const timed = vi.fn();
    const timing = target.time([id], 1).then(timed);
    await vi.waitFor(() => expect(events.at(-1).message).toMatch(/hidden/), 30_000);
    await page.waitForTimeout(200);
    expect(timed).not.toHaveBeenCalled();
    await setHidden(page, false);
    await timing;
    expect(await page.evaluate(() => window.locks)).toBe(2);

    await page.reload();
    expect(await target.time([id], 1)).toHaveLength(1);
    await expect(target.load(endless)).rejects.toThrow(RuntimeFailure);
    expect(await target.time([id], 1)).toHaveLength(1);
  }
  const profile = { ...loadProfile('browser-wasm'), threads: 2, timeoutSeconds: 2 };
  const serve = { host: '127.0.0.1', port: 0, waitMs: 60_000, deviceName: 'My phone' };
  await withTarget(profile, use, { serve, onProgress });

  await page.getByRole('heading', { name: 'Finished' }).waitFor();
  expect([...origins]).toEqual([new URL(events[0].url).origin]);
});
