import { chmodSync } from 'node:fs';
import { afterEach, expect, test, vi } from 'vitest';
import { doctor } from '../../src/commands/doctor.js';
import { Timeout } from '../../src/runtime/calls.js';
import { startFirst } from '../../src/runtime/host.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { saved } from '../helpers/files.js';

vi.mock('../../src/backend/names.js', () => ({ BACKEND_NAMES: [] }));
afterEach(() => vi.unstubAllEnvs());

test('browsers that hang are given up side by side, with advice to wait longer', async () => {
  const chromium = saved('chromium', '#!/bin/sh\nexec sleep 600\n');
  chmodSync(chromium, 0o755);
  vi.stubEnv('TRIMTAB_CHROMIUM', chromium);
  const [profile, events] = [['browser-webgpu', 'browser-wasm'], []];
  const { providers } = await doctor({ profile, wait: 1 }, { onProgress: (event) => events.push(event) });
  const [reason, advice] = [`${chromium} did not open the page`, expect.stringContaining('--wait')];
  expect(providers).toMatchObject(profile.map((name) => ({ name, available: false, reason, advice })));
  expect(events.map(({ detail }) => detail)).toContain(profile.join(', '));
  expect(events.filter(({ done, total }) => done === total)).toHaveLength(1);
});

test("the limit replaces a profile's own, and an attempt that ran out of time is the one reported", async () => {
  const limits = [];
  const failing = (error) => () => ({
    callWithin: (limit) => (limits.push(limit), Promise.reject(error)),
    stop: () => Promise.resolve(),
  });
  const launches = [failing(new Error('no adapter')), failing(new Timeout('no answer'))];
  await expect(startFirst(loadProfile('browser-webgpu'), launches, '', 5)).rejects.toThrow('no answer');
  expect(limits).toEqual([5, 5]);
});
