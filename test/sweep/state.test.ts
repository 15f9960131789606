import { expect, test } from 'vitest';
import { loadProfile } from '../../src/runtime/profile.js';
import { readState } from '../../src/sweep/state.js';
import { saved } from '../helpers/files.js';

test.each([
  [1, { space: 'mbconv' }, 'mobilenet', 'mobilenet'],
  [1, {}, 'mobilenet', 'mobilenet'],
  [1, { space: 'cell' }, 'cell', 'mobilenet'],
  [1, { model: 'sha256:0' }, undefined, 'mobilenet'],
  [2, { space: 'mbconv' }, 'mbconv', 'mbconv'],
  [2, {}, undefined, 'mbconv'],
])('a state of version %i with %j is read as a sweep of %s', (version, options, space, profiledSpace) => {
  const profiled = [{ space: 'mbconv', widths: false }];
  const targets = [{ name: 'cpu', profile: loadProfile('cpu'), hasGivenTable: false, profiled }];
  const content = {
    format: 'trimtab-sweep-state',
    version,
    options,
    fingerprint: '0',
    targets,
    failures: {},
  };
  const state = readState(saved('state.json', JSON.stringify(content)));
  expect([state.options.space, state.targets[0].profiled[0].space]).toEqual([space, profiledSpace]);
});
