import { expect, test } from 'vitest';
import { readTable } from '../../src/latency/table.js';
import { isSameDevice } from '../../src/runtime/device.js';
import { loadProfile, profileNames, runsAlike } from '../../src/runtime/profile.js';
import { fixture, saved } from '../helpers/files.js';

const read = (lines) =>
  loadProfile(saved('mine.yaml', `format: trimtab-profile\nversion: 1\nname: cpu\n${lines}`));

test('each profile that ships is named as its file, and runs unlike every other', () => {
  const profiles = profileNames().map(loadProfile);
  expect(profiles.map(({ name }) => name)).toEqual(profileNames());
  for (const profile of profiles)
    expect(profiles.filter((other) => runsAlike(profile, other))).toEqual([profile]);
});

test("a user's profile gets the defaults", () => {
  expect(read('provider: cpu')).toEqual(loadProfile('cpu'));
});

test.each([
  ['provider: tpu', /invalid at provider.*"cpu"\|"wasm"/],
  ['provider: cpu\neffort: {round: 5}', /invalid at effort.*"round"/],
  ['provider: cpu\nthreads: many', /invalid at threads: expected "all" or a number/],
  ['provider: cpu\nprecision: float16', /invalid at precision/],
  ['provider: cuda\nruntime: browser', /a browser has wasm and webgpu, not cuda/],
  [
    'provider: webgpu\nproviderOptions: {deviceId: 1}',
    /providerOptions.deviceId: webgpu takes preferredLayout/,
  ],
])('the mistake in %j is named', (lines, message) => {
  expect(() => read(lines)).toThrow(message);
});

test.each([
  ['timeoutSeconds: 5\neffort: {rounds: 4}', true],
  ['batch: 2', false],
  ['providerOptions: {deviceId: 1}', false],
])('with %j, it is %s that a profile runs as before', (lines, isAlike) => {
  expect(runsAlike(read(`provider: cuda\n${lines}`), loadProfile('cuda'))).toBe(isAlike);
});

test('what an older table does not record is no difference of devices', () => {
  const { device: older } = readTable(fixture('v1/search/table.json'));
  const newer = { ...older, node: '24', cores: 4, threads: 1, instructionSets: ['avx2'], adapter: 'A' };
  expect(isSameDevice(older, newer)).toBe(true);
  const changes = [
    { cores: 8 },
    { threads: 2 },
    { instructionSets: [] },
    { adapter: 'B' },
    { softwareAdapter: true },
  ];
  for (const change of changes) expect(isSameDevice(newer, { ...newer, ...change })).toBe(false);
});
