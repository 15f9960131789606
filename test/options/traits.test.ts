import { readdirSync, readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { COMMANDS, nameOf } from '../../src/cli/commands.js';
import { pruneOptions } from '../../src/commands/prune.js';
import { searchOptions } from '../../src/commands/search.js';
import { SETTINGS, settingsSchema } from '../../src/fleet/training/settings.js';
import { withPaths } from '../../src/options/config.js';
import { checkTuning } from '../../src/options/pairing.js';
import { trainOptions } from '../../src/options/train-options.js';
import { checkResumedOptions, fixedOptions } from '../../src/run/resume.js';
import { STRATEGIES } from '../../src/search/registry.js';
import { packagePath } from '../../src/support/files.js';
import * as options from '../../src/support/options.js';
import { digestOfFile, identityOf } from '../../src/sweep/identity.js';
import { saved } from '../helpers/files.js';

const words = (text) => text.trim().split(/\s+/);
const RUNS = { search: searchOptions, prune: pruneOptions, train: trainOptions };

/** Stored runs and the queue's protocol rest on these, so no released option may move to another row. */
const RELEASED = {
  always:
    words(`space strategy decisions budget precision sparsity learn seed optimizer mean std task mask xdLayers
    xdDepth xdOptimizer bgr labels reshuffle`),
  'after-search':
    words(`searchEpochs warmup paths priceBy archEvery archLearningRate gateLearningRate temperature
    finalTemperature samples gap soft mixerRule jitter repair lambda widthStep sizeLearningRate xdLearningRate xdMomentum`),
  'when-finished': words('batchSize learningRate weightDecay momentum augment sgs sgsK sgsEvery'),
  free: words(`verify input classes shape epochs checkpointEvery encoderLoss rounds firstOrder transferWeight
    transferSets transferViews mmdThreshold taskWeights data tasks table profile architecture backbone model out resume
    force queue queueWait device backend threads`),
};
const PATHS = words('data tasks space table profile architecture backbone model');
const LATER_PATHS = words('metric boxes old new tokenizer from orFrom transfer');
const STAYING = [...PATHS, ...words('out resume force queue queueWait device backend threads')];

describe.each(Object.keys(RUNS))('the released options of %s', (command) => {
  const { shape } = RUNS[command];
  const known = Object.entries(RELEASED).flatMap(([when, names]) =>
    names.filter((name) => name in shape).map((name) => [name, when]),
  );

  test('are fixed when they always were', () => {
    expect(known.map(([name]) => [name, options.traitsOf(shape[name]).fixed ?? 'free'])).toEqual(known);
  });

  test('travel if they always did', () => {
    const names = known.map(([name]) => name);
    expect(names.filter((name) => !SETTINGS.includes(name)).sort()).toEqual(
      STAYING.filter((name) => name in shape).sort(),
    );
  });
});

test.each(['search', 'prune'])('no setting of a %s that a worker takes can be a path', (command) => {
  const schema = settingsSchema(command);
  const open = SETTINGS.filter((name) => schema.safeParse({ [name]: '../secret.json' }).success);
  // These are names of layers.
  expect(open).toEqual(command === 'search' ? ['exclude', 'xdLayers'] : ['exclude']);
});

test.each(COMMANDS.map((command) => [nameOf(command), command]))(
  '%s knows its inputs, and takes no output for one',
  async (_, command) => {
    const { schema } = await command.load();
    const names = Object.keys(schema.shape);
    const changed = withPaths(
      schema,
      Object.fromEntries(names.map((name) => [name, 'a.json'])),
      () => 'changed',
    );
    expect(names.filter((name) => changed[name] === 'changed')).toEqual(
      names.filter((name) => [...PATHS, ...LATER_PATHS].includes(name)),
    );
  },
);

test('built-in names, URLs and the labels of tasks are no paths', () => {
  const given = {
    space: 'mbconv',
    profile: ['cpu', 'pi.yaml'],
    backbone: 'reference-28',
    data: 'https://example.com/pets.zip',
    tasks: ['a:dense=pets', 'b=https://example.com/pets.zip'],
  };
  expect(withPaths(searchOptions, given, (path) => `/${path}`)).toEqual({
    ...given,
    profile: ['cpu', '/pi.yaml'],
    tasks: ['a:dense=/pets', given.tasks[1]],
  });
});

test("a sweep's identity has the content of its files, and nothing of its data or its machine", () => {
  const space = saved('space.yaml', 'name: own');
  const shared = { space, jitter: 0.2, data: 'pets', threads: 2, backend: 'builtin', checkpointEvery: 5 };
  expect(identityOf(shared)).toEqual({ space: digestOfFile(space), jitter: 0.2 });
});

describe('an option that only its schema knows of', () => {
  const schema = trainOptions.extend({
    shapeOf: options.whole(1).optional().meta(options.FIXED),
    isLocked: options.flag.default(false).meta(options.FIXED),
    reach: options.notNegative.default(1).describe('Reach').meta(options.FIXED_AFTER_SEARCH),
    blur: options.fraction.meta(options.FIXED_WHEN_FINISHED).optional(),
  });
  const before = schema.parse({ architecture: 'reference-28', epochs: 0, shapeOf: 2, blur: 0.1 });
  function resume(changed, { isSettled = false, isFinished = false, config = before } = {}) {
    const state = {
      options: fixedOptions(schema, before, {}),
      history: [],
      assignment: isSettled ? {} : undefined,
    };
    return () => checkResumedOptions(schema, 'run', { state }, config, { ...before, ...changed }, isFinished);
  }

  test('is fixed from when it says', () => {
    expect(fixedOptions(schema, before, {})).toEqual({ seed: 0, optimizer: before.optimizer, shapeOf: 2 });
    expect(resume({ shapeOf: 3 })).toThrow('shape-of was 2. A resumed run cannot change it to 3.');
    expect(resume({ isLocked: true })).toThrow('is-locked was false');
    expect(resume({ reach: 2, blur: 0.2 })).not.toThrow();
    expect(resume({ reach: 2 }, { isSettled: true })).toThrow('reach was 1. Its search is over');
    expect(resume({ blur: 0.2 }, { isSettled: true })).not.toThrow();
    expect(resume({ blur: 0.2 }, { isFinished: true })).toThrow('blur was 0.1. It is finished');
    expect(resume({ blur: 0.2, epochs: 1 }, { isFinished: true })).not.toThrow();
  });

  test('lets a run from before it go on at its default, and at nothing else', () => {
    const config = z.object(trainOptions.shape).parse(before);
    const earlier = { isSettled: true, isFinished: true, config };
    expect(resume({ blur: undefined }, earlier)).not.toThrow();
    expect(resume({ blur: undefined, reach: 0 }, earlier)).toThrow('reach was not set');
    expect(resume({ blur: undefined, isLocked: true }, earlier)).toThrow('is-locked was not set');
  });
});

describe("a strategy's own option", () => {
  test('is a flag of search, and of prune if the strategy decides channels', () => {
    for (const { options: own = {}, decides } of Object.values(STRATEGIES)) {
      expect(searchOptions.shape).toMatchObject(own);
      if (decides.includes('channels')) expect(pruneOptions.shape).toMatchObject(own);
    }
    expect(pruneOptions.shape).not.toHaveProperty('paths');
  });

  test('gets a warning from any other, unless it is at its default', () => {
    const warnings = (name, given) => {
      const messages = [];
      checkTuning(name, STRATEGIES[name], searchOptions.parse(given), ({ message }) =>
        messages.push(message),
      );
      return messages;
    };
    expect(warnings('sparsemixer', { jitter: 0.2 })).toEqual([]);
    expect(warnings('gst', { jitter: 0.2, gap: 2 })).toEqual(['--jitter has no effect on gst.']);
    expect(warnings('gst', { paths: 'all' })).toEqual(['--paths has no effect on gst.']);
  });

  test('is named in one file', () => {
    const files = readdirSync(packagePath('src'), { recursive: true }).filter((file) => file.endsWith('.ts'));
    const sources = files.map((file) => readFileSync(packagePath(`src/${file}`), 'utf8'));
    for (const name of ['mixerRule', 'finalTemperature'])
      expect(sources.filter((source) => source.includes(name)).length, name).toBe(1);
  });
});
