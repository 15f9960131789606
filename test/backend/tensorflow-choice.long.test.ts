/** When TensorFlow is chosen, and binding it. Each case has a process of its own, as a package can load only once. */
import { execFile } from 'node:child_process';
import { chmodSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { describe, expect, test } from 'vitest';
import { packageIn } from '../../src/backend/tensorflow/packages.js';
import { packagePath } from '../../src/support/files.js';
import { runBin } from '../helpers/cli.js';
import { hastyProfile, scratch, stripesFolder } from '../helpers/files.js';
import { need } from '../helpers/tools.js';

const GPU = 'tfjs-node-gpu';

function written(path, content = '') {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
  return path;
}

/** A folder of bindings in which loading the package runs `program`. */
function bindingsWith(program, name = GPU) {
  const folder = scratch('tensorflow');
  written(join(packageIn(join(folder, name), name), 'index.js'), program);
  return folder;
}

/** The real package, made to say that it has a GPU or has none. */
function real(skip, hasGpu, more = '') {
  const path = packageIn(join(need(GPU, skip), GPU), GPU);
  const program = `const tf = require(${JSON.stringify(path)}); tf.backend().isUsingGpuDevice = ${hasGpu}; ${more}`;
  return bindingsWith(program);
}

const CHOOSE = `
const { selectBackend } = await import(process.argv[2]);
const options = { backend: process.argv[3], threads: 1 };
console.log(await selectBackend(options, ({ message }) => console.error(message)).catch(String));`;

/** The backend's description, or else the error. */
async function chosen(folder, backend = 'auto') {
  const program = written(scratch('choose.mjs'), CHOOSE);
  const args = [program, pathToFileURL(packagePath('dist/backend/select.js')).href, backend];
  const env = { ...process.env, TRIMTAB_TENSORFLOW: folder };
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args, { env });
  return { backend: stdout.trim(), stderr };
}

describe('auto', () => {
  test('takes a GPU on which a step comes out right', async ({ skip }) => {
    const args = [
      'train',
      'lenet',
      '--data',
      stripesFolder({ train: 40, test: 8 }),
      '--profile',
      hastyProfile(),
    ];
    const env = { TRIMTAB_TENSORFLOW: real(skip, true) };
    const { status, stdout, stderr } = await runBin([...args, '--epochs', '1', '--json'], { env });
    expect(status, stderr).toBe(0);
    expect(JSON.parse(stdout).backend).toBe(GPU);
  });

  test('does not so much as load tfjs-node', async () => {
    const { backend, stderr } = await chosen(bindingsWith('process.abort();', 'tfjs-node'));
    expect(backend).toMatch(/^builtin/);
    expect(stderr).not.toContain('tfjs-node');
  });

  const WRONG = `const backend = tf.backend(), run = backend.executeMultipleOutputs.bind(backend);
    backend.executeMultipleOutputs = (op, ...rest) => run(op, ...rest).map((y) => (op === 'Conv2DBackpropFilter' ? tf.neg(y) : y));`;
  test.for([
    ['finds no GPU', (skip) => real(skip, false)],
    ['computes a wrong training step', (skip) => real(skip, true, WRONG)],
    [
      'libcudart',
      () => bindingsWith('throw new Error("libcudart.so.11.0: cannot open shared object file");'),
    ],
    [
      'crashed with SIGKILL: F0000 no cuDNN',
      () =>
        bindingsWith(
          'require("fs").writeSync(2, "F0000 no cuDNN\\n"); process.kill(process.pid, "SIGKILL");',
        ),
    ],
  ])('takes the built-in backend, and says: %s', async ([fault, folderOf], { skip }) => {
    const { backend, stderr } = await chosen(folderOf(skip));
    expect(backend).toMatch(/^builtin/);
    expect(stderr).toMatch(new RegExp(`training runs on the built-in backend: .*${fault}`));
  });
});

describe('a backend that is asked for by name', () => {
  test('runs without a GPU, with a warning', async ({ skip }) => {
    const { backend, stderr } = await chosen(real(skip, false), GPU);
    expect([backend, stderr]).toEqual([GPU, expect.stringContaining('computes on the CPU')]);
  });

  test.each([
    [scratch('empty'), /^InputError.*not installed.*trimtab bind-tensorflow --cuda/],
    [bindingsWith('throw new Error("libcudart");'), /^InputError.*does not load: libcudart/],
  ])('is never replaced (%#)', async (folder, message) => {
    expect((await chosen(folder, GPU)).backend).toMatch(message);
  });
});

test('doctor tries both packages', async ({ skip }) => {
  need(GPU, skip);
  const env = { TRIMTAB_TENSORFLOW: need('tfjs-node', skip), CUDA_VISIBLE_DEVICES: '-1' };
  const { stdout } = await runBin(['doctor', '--profile', 'cpu', '--wait', '200', '--json'], { env });
  expect(JSON.parse(stdout).backends.slice(0, 2)).toMatchObject([
    { name: GPU, available: false, reason: expect.stringContaining('no GPU') },
    { name: 'tfjs-node', available: true },
  ]);
});

// `.ci/run` binds both packages with it, and all the tests above run on what it made.
describe.runIf(process.platform === 'linux')('bind-tensorflow', () => {
  /** A PATH with these programs alone. Each is a line of shell. */
  function pathWith(programs) {
    const folder = scratch('bin');
    for (const [name, line] of Object.entries(programs))
      chmodSync(written(join(folder, name), `#!/bin/sh\n${line}\n`), 0o755);
    return folder;
  }
  const library = scratch('library');
  for (const file of [
    'include/tensorflow/c/eager/c_api.h',
    'lib/libtensorflow.so.2',
    'lib/libtensorflow_framework.so.2',
  ])
    written(join(library, file));
  const TOOLS = { npm: 'echo "no registry" >&2; exit 1', 'c++': 'exit 1' };

  test.each([
    [['--library', dirname(library)], TOOLS, /holds no libtensorflow 2/],
    [['--library', library, '--release', '2.18'], TOOLS, /cannot go with --library/],
    [['--release', 'newest'], TOOLS, /such as 2\.18/],
    [['--library', library], { npm: '' }, /needs a C\+\+ compiler/],
    [[], TOOLS, /none of micromamba, mamba, conda .* --library/],
    [
      ['--cuda'],
      { ...TOOLS, conda: 'echo "nothing provides $*" >&2; exit 1' },
      /driver[^]*libtensorflow=2\.1\d\.\*=cuda\*/,
    ],
    [['--library', library], TOOLS, /Cannot install @tensorflow\/tfjs-node\.[^]*no registry/],
  ])(
    'names the cause of a failure, and keeps the binding that there was (%#)',
    async (flags, programs, message) => {
      const folder = scratch('tensorflow');
      const earlier = written(
        join(packageIn(join(folder, 'tfjs-node'), 'tfjs-node'), 'binding/earlier'),
        'kept',
      );
      const env = { TRIMTAB_TENSORFLOW: folder, PATH: pathWith(programs), CXX: '' };
      const { status, stderr } = await runBin(['bind-tensorflow', ...flags], { env });
      expect([status, stderr]).toEqual([2, expect.stringMatching(message)]);
      expect([readdirSync(folder), readFileSync(earlier, 'utf8')]).toEqual([['tfjs-node'], 'kept']);
    },
  );

  test('replaces no folder that is not a binding', async () => {
    const folder = scratch('work');
    written(join(folder, 'tfjs-node/notes.txt'));
    const env = { TRIMTAB_TENSORFLOW: folder, PATH: pathWith(TOOLS), CXX: '' };
    const { status, stderr } = await runBin(['bind-tensorflow', '--library', library], { env });
    expect([status, stderr]).toEqual([2, expect.stringContaining('is in the way')]);
  });
});
