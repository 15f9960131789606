/** `--serve` from the command line, with a Chromium that opens the URL which it prints. */
import { execFileSync } from 'node:child_process';
import { chromium } from 'playwright-core';
import { expect, onTestFinished, test } from 'vitest';
import { runBin } from '../helpers/cli.js';
import { fixture, hastyProfile, saved, scratch } from '../helpers/files.js';
import { need } from '../helpers/tools.js';

const KEYS = ['Conv-input:16x16x3-output:8x8x16', 'Logits-input:4x4x32-output:10'];

test('a browser fills a table, extends it, and times a model over HTTPS', async ({ skip }) => {
  need('openssl', skip);
  const browser = await chromium.launch({ executablePath: need('Chromium', skip) });
  onTestFinished(() => browser.close());
  const page = await browser.newPage({ ignoreHTTPSErrors: true });

  async function served(args, beforeOpening = async (url) => url) {
    let onStart;
    const printed = new Promise((resolve, reject) => {
      onStart = (child) => {
        let text = '';
        onTestFinished(() => void child.kill());
        child.on('close', () => reject(new Error(text)));
        child.stderr.on('data', (chunk) => {
          const url = /https?:\S+(?=\n)/.exec((text += chunk));
          if (url) resolve(url[0]);
        });
      };
    });
    const outcome = runBin([...args, '--serve', '--json', '--quiet'], { onStart });
    const url = await printed;
    await beforeOpening(url);
    await page.goto(url);
    return { url, ...(await outcome) };
  }

  const profile = hastyProfile('wasm', { runtime: 'browser' });
  const out = scratch('phone.yaml');
  const profiling = (keys) => [
    ...['profile-device', '--out', out, '--force'],
    ...['--like', saved('like.yaml', keys.map((key) => `${key}:\n`).join(''))],
  ];
  const named = ['--device-name', 'My phone'];
  const first = await served([...profiling(KEYS.slice(1)), '--profile', profile, ...named], async (url) => {
    expect(new URL(url).hostname).toBe('127.0.0.1');
    expect((await fetch(new URL('/wrong-token/', url))).status).toBe(403);
  });
  expect(first.status, first.stderr).toBe(0);
  await page.getByRole('heading', { name: 'Finished' }).waitFor();
  expect(await page.textContent('body')).toMatch(/blocks on hasty-wasm\s+100%/);

  const unnamed = await served(profiling(KEYS));
  expect(unnamed).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('give --device-name "My phone"'),
  });
  await page.getByRole('heading', { name: 'Stopped' }).waitFor();

  const second = await served([...profiling(KEYS), ...named]);
  expect(second.status, second.stderr).toBe(0);
  expect(JSON.parse(second.stdout)).toMatchObject({
    profile: 'hasty-wasm',
    device: { cpu: 'My phone' },
    kernels: 2,
    added: 1,
  });

  const [cert, key] = [scratch('cert.pem'), scratch('key.pem')];
  const request = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=trimtab'.split(' ');
  execFileSync('openssl', [...request, '-out', cert, '-keyout', key], { stdio: 'ignore' });
  const measured = await served([
    'measure',
    fixture('pytorch/every-op.onnx'),
    ...['--profile', profile, '--cert', cert, '--key', key],
  ]);
  expect(measured, measured.stderr).toMatchObject({ status: 0, url: expect.stringMatching(/^https:/) });
  expect(JSON.parse(measured.stdout)).toMatchObject([{ provider: 'wasm', medianMs: expect.any(Number) }]);
});
