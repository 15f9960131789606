import { readdirSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { readFlags } from '../../src/cli/flags.js';
import { ProgressDisplay } from '../../src/cli/progress.js';
import { searchOptions } from '../../src/commands/search.js';
import { runBin } from '../helpers/cli.js';
import { fixture, saved, stripesFolder } from '../helpers/files.js';

const damagedData = stripesFolder();
truncateSync(join(damagedData, 'train-images-idx3-ubyte'), 500);
const model = fixture('pytorch/every-op.onnx');

test.concurrent.for([
  ['no command', [], /Name a command/],
  ['an unknown command', ['serach'], /Unknown argument: serach/],
  [
    'an unknown flag',
    ['search', '--epoch-count', '3'],
    /Unknown argument: epoch-count. See "trimtab search --help"/,
  ],
  ['a flag without its value', ['search', '--budget'], /budget/],
  [
    'a malformed budget',
    ['search', '--budget', 'fast'],
    /--budget must be .* 0.8ms, 60%, 3Mmacs or 50kparams, not "fast"/,
  ],
  ['a budget without a unit', ['search', '--budget', '5'], /--budget must be .*, not "5"/],
  ['a negative budget', ['search', '--budget', '-5ms'], /--budget must be .*, not "-5ms"/],
  [
    'a number that is none',
    ['search', '--epochs', 'ten'],
    /--epochs must be a whole number of 0 or more, not "ten"/,
  ],
  ['a switch with a strange value', ['search', '--verify=maybe'], /--verify must be true or false/],
  [
    'an unknown strategy',
    ['search', '--strategy', 'darts'],
    /--strategy must be one of proxyless, figs, .*, not "darts"/,
  ],
  ['a missing data folder', ['search', '--data', 'nowhere'], /data folder nowhere: it does not exist/],
  [
    'a damaged data file',
    ['train', 'reference-28', '--data', damagedData],
    /train-images-idx3-ubyte is unusable/,
  ],
  [
    'a backend that is not installed',
    ['train', 'reference-28', '--backend', 'tfjs-node'],
    /npm install @tensorflow\/tfjs-node/,
  ],
  [
    'an output folder that cannot be one',
    ['search', '--out', join(model, 'run')],
    /Cannot write to the folder/,
  ],
  [
    'an unknown key in a config',
    ['search', '--config', saved('c.yaml', 'epoch: 3')],
    /c.yaml has the unknown key "epoch"/,
  ],
  [
    'a config that is no YAML',
    ['search', '--config', saved('c.yaml', 'epochs: [3')],
    /c.yaml cannot be parsed/,
  ],
  ['no model', ['measure'], /MODEL is missing/],
  [
    'an unknown profile',
    ['measure', model, '--profile', 'tpu'],
    /Unknown profile "tpu". Did you mean "cpu"\? Choose from .*cpu, .*wasm/,
  ],
  ['no table', ['estimate', model], /--table is missing/],
  [
    'a file that is no table',
    ['estimate', model, '--table', saved('t.json', '{"a": 1}')],
    /is not a latency table/,
  ],
  [
    'a malformed shape',
    ['sample', '--input', '1x3x224x224', '--out', 'models'],
    /--input must be channels x height x width/,
  ],
])('%s gets one line and exit status 2, and leaves nothing behind', async ([, args, message], { expect }) => {
  const { status, stdout, stderr, cwd } = await runBin(args);
  expect(stderr).toMatch(/^Error: .*\n$/);
  expect(stderr).toMatch(message);
  expect({ status, stdout, files: readdirSync(cwd) }).toEqual({ status: 2, stdout: '', files: [] });
});

test('help lists the flags with their defaults, and runs nothing', async () => {
  const { status, stdout, stderr } = await runBin(['search', '--help']);
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  expect(stdout).toMatch(/--search-epochs [^[]*\[number\] \[default: 5\]/);
});

describe('a config file', () => {
  const read = (content, flags = {}) =>
    readFlags({ config: saved('config.yaml', content), ...flags }, searchOptions);
  const yaml =
    '# mine\nsearch-epochs: 3\nbatchSize: 8\nbudget: 60%\nweight-decay: 1e-4\nverify: false\nquiet: true\nout:\n';

  test.each([
    ['YAML', yaml],
    ['YAML from Notepad', `\ufeff${yaml.replaceAll('\n', '\r\n')}`],
    ['YAML from PowerShell', Buffer.from(`\ufeff${yaml}`, 'utf16le')],
    [
      'JSON',
      '{"search-epochs": 3, "batch-size": "8", "budget": "60%", "weight-decay": 0.0001, "verify": false, "quiet": true}',
    ],
  ])('is read as %s', (_, content) => {
    expect(read(content)).toEqual({
      options: { searchEpochs: 3, batchSize: 8, budget: '60%', weightDecay: 1e-4, verify: false },
      json: false,
      quiet: true,
    });
  });

  test('gives way to flags, of which the last counts', () => {
    expect(read(yaml, { 'search-epochs': ['4', '7'], verify: true }).options).toMatchObject({
      searchEpochs: 7,
      verify: true,
      batchSize: 8,
    });
  });
});

describe('progress', () => {
  function shown(events, { isTTY = false, quiet = false } = {}) {
    const stream = Object.assign(new PassThrough({ encoding: 'utf8' }), { isTTY, columns: 100 });
    let now = 0;
    const display = new ProgressDisplay(stream, quiet, () => now);
    for (const [seconds, event] of events) {
      now = 1000 * seconds;
      display.show(event);
    }
    display.stop();
    return stream.read();
  }
  const at = (done) => ({ type: 'progress', stage: 'Training', done, total: 100 });
  const events = [
    [0, at(50)],
    [2, at(51)],
    [3, at(52)],
    [20, at(90)],
    [25, at(100)],
    [25, { type: 'note', message: 'Done' }],
    [25, { type: 'warning', message: 'Hot' }],
  ];

  test('in a log is a line every few seconds, with an ETA that counts from where a run resumed', () => {
    expect(shown(events)).toBe(
      'Training: 51%, ETA 1 min 38 s\nTraining: 90%, ETA 5 s\nTraining: 100%, took 25 s\nDone\nWarning: Hot\n',
    );
  });

  test('on a terminal is a bar', () => {
    expect(shown(events, { isTTY: true })).toContain('Training [============] 100%, took 25 s');
  });

  test('keeps only warnings when quiet', () => {
    expect(shown(events, { quiet: true })).toBe('Warning: Hot\n');
  });
});
