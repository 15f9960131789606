/** The keys of ProxylessNAS and Once-for-All, and their files. */
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { blockTimeOf, readBlocks, readBlockTable, writeBlockTable } from '../../src/latency/block-tables.js';
import { macsOf } from '../../src/onnx/macs.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { InputError } from '../../src/support/errors.js';
import { saved, scratch } from '../helpers/files.js';
import { simulatedTarget } from '../helpers/simulated-device.js';
import { need } from '../helpers/tools.js';

function read(keys, spread = 'var', batch = 1) {
  const entries = keys.map((key) => `${JSON.stringify(key)}: { count: 1, mean: 1, ${spread}: 0 }\n`);
  return readBlocks(saved('like.yaml', entries.join('')), batch);
}

const opsOf = ({ nodes }) => nodes.map(({ attributes }) => attributes.type).join(' ');
const block = (fields) => `expanded_conv-input:8x8x16-output:8x8x16-${fields}`;
const PLAIN = 'expand:3-kernel:3-stride:1-idskip:1';

test.for([
  ['Conv-input:224x224x3-output:112x112x32', 'Conv Clip', 112 * 112 * 32 * 27],
  ['Conv_1-input:7x7x320-output:7x7x1280', 'Conv Clip', 49 * 320 * 1280],
  ['Logits-input:7x7x1280-output:1000', 'GlobalAveragePool Flatten Gemm', 1280 * 1000],
  [
    'expanded_conv-input:112x112x32-output:112x112x16-expand:1-kernel:3-stride:1-idskip:0',
    'Conv Clip Conv',
    112 * 112 * 32 * (9 + 16),
  ],
  [
    'expanded_conv-input:56x56x24-output:28x28x40-expand:3-kernel:5-stride:2-idskip:0',
    'Conv Clip Conv Clip Conv',
    56 * 56 * 24 * 72 + 28 * 28 * 72 * (25 + 40),
  ],
  [
    block('expand:48-kernel:7-stride:1-idskip:1-se:0-hs:0'),
    'Conv Relu Conv Relu Conv Add',
    64 * 48 * (16 + 49 + 16),
  ],
  [
    // A quarter of 72 is 18, and 16 would be over a tenth less: it squeezes to 24.
    'expanded_conv-input:11x11x24-output:6x6x32-expand:72-kernel:3-stride:2-idskip:0-se:1-hs:1',
    'Conv HardSwish Conv HardSwish GlobalAveragePool Conv Relu Conv HardSigmoid Mul Conv',
    121 * 24 * 72 + 36 * 72 * (9 + 32) + 2 * 72 * 24,
  ],
  ['AvgPool2D-input:5x5x1152-output:1x1x1152', 'GlobalAveragePool', 0],
  ['Conv_2-input:1x1x1152-output:1x1x1536', 'Conv HardSwish', 1152 * 1536],
])('%s is %s', ([key, ops, macs]) => {
  const [kernel] = read([key], 'var', 2).blocks;
  expect([kernel.key, opsOf(kernel), macsOf(kernel)]).toEqual([key, ops, 2 * macs]);
});

test("every block of Once-for-All's own tables has the MACs that its key implies", ({ skip }) => {
  const SQUEEZED = {
    96: 24,
    128: 32,
    144: 40,
    192: 48,
    288: 72,
    384: 96,
    408: 104,
    544: 136,
    576: 144,
    768: 192,
    816: 208,
    1152: 288,
  };
  for (const size of [160, 224]) {
    const { dialect, spreads, blocks } = readBlocks(
      join(need('../shared/ofa', skip), `${size}_lookup_table.yaml`),
      1,
    );
    expect([dialect, spreads, blocks.length]).toEqual(['Once-for-All', ['std'], 96]);
    for (const kernel of blocks.filter(({ key }) => key.startsWith('expanded_conv'))) {
      const [h, w, from, outH, outW, to, middle, k, , , se] = kernel.key.match(/\d+/g).map(Number);
      const expansion = middle === from ? 0 : h * w * from * middle;
      const excitation = se ? 2 * middle * SQUEEZED[middle] : 0;
      expect(macsOf(kernel), kernel.key).toBe(expansion + outH * outW * middle * (k * k + to) + excitation);
    }
  }
});

test('the keys say what expand means, whichever spread the table has', () => {
  const [ratio, channels] = [
    read([block(PLAIN)], 'std'),
    read([block('expand:48-kernel:3-stride:1-idskip:1-se:0-hs:0')], 'var'),
  ];
  expect(ratio).toMatchObject({ dialect: 'ProxylessNAS', spreads: ['std'] });
  expect(channels).toMatchObject({ dialect: 'Once-for-All', spreads: ['var'] });
  expect(macsOf(ratio.blocks[0])).toBe(macsOf(channels.blocks[0]));
});

test.for([
  [['constructor-input:8x8x3-output:4x4x8'], /must start with one of/],
  [['Conv-input:8x8-output:4x4x8'], /input must be HxWxC/],
  [['Conv-input:8x8x0-output:4x4x8'], /input must be HxWxC/],
  [['Conv-input:8x8x3-output:4x4x8-kernel:5'], /"kernel" is none of input, output/],
  [['Conv-input:8x8x3-output:4x4x8-output:4x4x8'], /output twice/],
  [['Conv-input:8x8x3-output:4x4x8: #'], /a number or a shape/],
  [['Conv_1-input:8x8x3-output:4x4x8'], /gives 8x8x8/],
  [['Conv_1-input:99999x99999x8-output:99999x99999x8'], /limit for one tensor is 2 GiB\.$/],
  [[block('expand:3-kernel:3')], /lacks stride, idskip/],
  [[block('expand:0-kernel:3-stride:1-idskip:0')], /expand must be/],
  [[block('expand:3-kernel:4-stride:1-idskip:0')], /kernel must be odd/],
  [[block('expand:3-kernel:3-stride:0-idskip:0')], /stride must be/],
  [[block('expand:3-kernel:3-stride:1-idskip:2')], /idskip must be 0 or 1/],
  [[block('expand:3-kernel:3-stride:2-idskip:1')], /shape of its input/],
  [[block(`${PLAIN}-se:0-hs:0`), block(PLAIN)], /lacks se, hs/],
])('%s is refused by name', ([keys, message]) => {
  expect(() => read(keys)).toThrow(InputError);
  expect(() => read(keys)).toThrow(message);
  expect(() => read(keys)).toThrow(keys.at(-1));
});

test('a written table reads back, and Python finds numbers in it', ({ skip }) => {
  const [path, key] = [scratch('out.yaml'), block(PLAIN)];
  const table = {
    dialect: 'ProxylessNAS',
    spreads: ['var'],
    profile: loadProfile('cpu'),
    device: { ...simulatedTarget().device, cpu: 'Zoë\nkey: \u2028 1' },
    referenceMs: 0.15,
    cpuFallback: { [key]: ['Clip'] },
    times: new Map([[key, { count: 3, mean: 2, variance: 1.5e-12 }]]),
  };
  writeBlockTable(path, table);
  expect(readBlockTable(path)).toEqual(table);
  const script = 'import sys, yaml; print(yaml.safe_load(open(sys.argv[1], encoding="ascii")))';
  expect(execFileSync(need('PyYAML', skip), ['-c', script, path], { encoding: 'utf8' }).trim()).toBe(
    `{'${key}': {'count': 3, 'mean': 2.0, 'var': 1.5e-12}}`,
  );
});

test('an interrupted round is left out of a mean, and the steps of a coarse clock are not', () => {
  expect(blockTimeOf([1, 2, 3, 100])).toEqual({ count: 3, mean: 2, variance: 2 / 3 });
  expect(blockTimeOf([100, 100, 103])).toEqual({ count: 3, mean: 101, variance: 2 });
});
