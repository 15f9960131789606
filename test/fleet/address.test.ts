import { expect, onTestFinished, test, vi } from 'vitest';
import { parseAddress } from '../../src/fleet/address.js';
import { savedQueue } from '../../src/options/sites.js';
import { InputError } from '../../src/support/errors.js';
import { scrubbed, withoutPassword } from '../../src/support/secrets.js';
import { runBin } from '../helpers/cli.js';
import { saved } from '../helpers/files.js';

test.for([
  ['redis://hub', { host: 'hub', port: 6379, db: 0 }, 'redis://hub'],
  ['redis://:hunter2@hub:7000/3', { port: 7000, db: 3, password: 'hunter2' }, 'redis://hub:7000/3'],
  ['redis://hunter2@hub', { username: undefined, password: 'hunter2' }, 'redis://hub'],
  ['redis://ann:hunter2%2F%40@hub', { username: 'ann', password: 'hunter2/@' }, 'redis://ann:@hub'],
  ['redis://:hun@ter2@hub', { password: 'hun@ter2' }, 'redis://hub'],
  ['rediss://:hunter2@[::1]:7000', { host: '::1', tls: {} }, 'rediss://[::1]:7000'],
  ['rediss://hub', { tls: { servername: 'hub' } }, 'rediss://hub'],
])('%s is read, and saved without its password', ([url, options, kept]) => {
  const address = parseAddress(url);
  expect(address.options).toMatchObject(options);
  expect(withoutPassword(url)).toBe(kept);
  expect(parseAddress(kept).options).toEqual({ ...address.options, password: undefined });
  expect(`${address.shown} ${scrubbed(`at ${url} here`)}`).not.toMatch(/hun|ter2/);
});

test('the environment gives the password that the URL lacks', () => {
  vi.stubEnv('TRIMTAB_QUEUE_PASSWORD', 'a/b c');
  onTestFinished(() => void vi.unstubAllEnvs());
  expect(parseAddress('redis://ann:@hub').options).toMatchObject({ username: 'ann', password: 'a/b c' });
  expect(parseAddress('redis://:own@hub').options.password).toBe('own');
});

test.for([
  'hub:6379',
  ':hunter2@hub',
  'http://:hunter2@hub',
  'redis://:hunter2#x@hub',
  'redis://ann:12/hunter2@hub',
  'redis://ann:12?hunter2@hub',
  'redis://:hunter2%@hub',
  'redis://hub?password=hunter2',
  'redis://:hunter2@hub:99999',
  'redis://:hunter2@',
])('%s is refused, and not quoted', (url) => {
  expect(() => parseAddress(url)).toThrow(InputError);
  expect(() => parseAddress(url)).toThrow(/^--queue must be a URL like (?!.*hunter2)/);
});

test('certificates need TLS, a key, and their files', () => {
  expect(() => parseAddress('redis://hub?ca=ca.pem')).toThrow('must begin with rediss://');
  expect(() => parseAddress('rediss://hub?cert=c.pem')).toThrow('both cert= and key=');
  expect(() => parseAddress('rediss://hub?ca=absent.pem')).toThrow('absent.pem');
  const moved = new URL(savedQueue('rediss://:p@hub?ca=ca.pem'));
  expect(moved.searchParams.get('ca')).toBe(`${process.cwd()}/ca.pem`);
});

test('text without a password is left alone', () => {
  const text = 'Use "redis://hub:6379/2" or rediss://[::1]:7000, as ann@example.org does.';
  expect(scrubbed(text)).toBe(text);
  expect(scrubbed(parseError())).toBe(parseError());

  function parseError() {
    try {
      parseAddress('hub');
    } catch (error) {
      return error.message;
    }
  }
});

test.for([
  ['a stray argument', () => ['workers', 'redis://:hunter2@hub']],
  ['a misspelt flag', () => ['measure', 'a.onnx', '--qeue=redis://:hunter2@hub']],
  ['the wrong flag', () => ['measure', 'a.onnx', '--device', `redis://:hunter2${'x'.repeat(200)}@hub`]],
  ['a list', () => ['workers', '--config', saved('c.yaml', 'queue: ["redis://:hunter2@hub"]')]],
  ['broken YAML', () => ['workers', '--config', saved('c.yaml', 'queue: "redis://:hunter2@hub\n  x: [')]],
])('the error for %s does not show the password', async ([, args]) => {
  const { status, stdout, stderr } = await runBin(args());
  expect(status).toBe(2);
  expect(stdout + stderr).not.toContain('hunter2');
});
