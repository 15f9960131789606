import { execFile, spawnSync } from 'node:child_process';
import { createReadStream, existsSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:http';
import { extname, join } from 'node:path';
import { chromium } from 'playwright-core';
import { expect, onTestFinished } from 'vitest';
import { exportModel } from '../../src/commands/export.js';
import { packagePath } from '../../src/support/files.js';
import { hastyProfile, scratch } from './files.js';
import { need } from './tools.js';

const CHECK =
  'import onnx, sys\nfor f in sys.argv[1:]: onnx.checker.check_model(onnx.load(f), full_check=True)';

/** Exports to a new folder, on a target that is quickly timed. */
export async function exported(options) {
  const warnings = [];
  const onProgress = ({ type, message }) => type === 'warning' && warnings.push(message);
  const result = await exportModel(
    { out: scratch('bundle'), profile: hastyProfile(), ...options },
    { onProgress },
  );
  return { ...result, warnings: warnings.join('\n') };
}

export function expectOfficiallyValid(files: string[], skip) {
  const { stderr, status } = spawnSync(need('ONNX for Python', skip), ['-c', CHECK, ...files], {
    encoding: 'utf8',
  });
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
}

/** Gives a bundle the packages that its examples ask for. */
export function withPackages(folder: string) {
  symlinkSync(packagePath('node_modules'), join(folder, 'node_modules'), 'junction');
  return folder;
}

export function runNode(...args: string[]) {
  return new Promise((resolve) => {
    execFile(process.execPath, args, (error, stdout, stderr) =>
      resolve({ status: error ? (error.signal ?? error.code) : 0, stdout, stderr }),
    );
  });
}

/** The visible files of a folder, with their contents. */
export function filesIn(folder: string) {
  const names = readdirSync(folder).filter((name) => !name.startsWith('.'));
  return Object.fromEntries(names.map((name) => [name, readFileSync(join(folder, name), 'latin1')]));
}

/** Opens the example of the bundle that `folder` gives, in Chromium. `status` waits for the page to say something. */
export async function browserExample(folder: () => string, skip) {
  const browser = await chromium.launch({ executablePath: need('Chromium', skip) });
  onTestFinished(() => browser.close());
  const types = { '.html': 'text/html', '.mjs': 'text/javascript', '.wasm': 'application/wasm' };
  const server = createServer(({ url }, response) => {
    if (!existsSync(join(folder(), url))) return response.writeHead(404).end();
    createReadStream(join(folder(), url)).pipe(
      response.setHeader('content-type', types[extname(url)] ?? 'text/plain'),
    );
  });
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  onTestFinished(() => void server.close());
  const page = await browser.newPage();
  const status = (text) =>
    page.getByRole('status').filter({ hasText: text }).textContent({ timeout: 120_000 });

  await page.goto(`http://127.0.0.1:${server.address().port}/example-browser.html`);
  return { page, status };
}
