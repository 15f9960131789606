import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { deriveGraph } from '../../src/graph/derive.js';
import { countMacs } from '../../src/graph/shapes.js';
import { countParameters } from '../../src/graph/weights.js';
import { describeChannels, InputError } from '../../src/index.js';
import { allKernelsOf } from '../../src/latency/kernels.js';
import { checkSeams } from '../../src/latency/seams.js';
import { channelsOptions } from '../../src/commands/channels.js';
import { readConfig } from '../../src/options/config.js';
import { profileDeviceOptions } from '../../src/commands/profile-device.js';
import { searchOptions } from '../../src/commands/search.js';
import { BLOCK_TYPES } from '../../src/spaces/block-types.js';
import { loadSpace } from '../../src/spaces/load.js';
import { digestOf } from '../../src/spaces/own.js';
import { buildSpace, plainMember, widestSpace } from '../../src/spaces/registry.js';
import { fixture, saved, scratch } from '../helpers/files.js';
import { simulatedTable } from '../helpers/simulated-device.js';

const STAMP = 'format: trimtab-space\nversion: 1\n';
const file = (stages) => saved('mine.yaml', `${STAMP}stem: {channels: 8}\nstages:\n${stages}`);
const module = (body) =>
  saved(
    'mine.mjs',
    `export default {\n  build(b, image) {\n    const x = b.conv(image, { channels: 8 });\n${body}\n  },\n};\n`,
  );

async function built(path, problem = {}) {
  const space = await loadSpace(path);
  const supernet = buildSpace(space, problem);
  checkSeams(space, supernet);
  return supernet;
}

describe('a space file', () => {
  test('of version 1 opens', async () => {
    const { name, inputs, decisions } = await built(fixture('v3/space.yaml'));
    expect([name, inputs[0].shape]).toEqual([expect.stringMatching(/^fixture-[0-9a-f]{8}$/), [1, 3, 16, 16]]);
    expect(decisions.map(({ name, options }) => `${name}: ${options.join(' ')}`)).toEqual([
      'stage1/block1: mbconv-k3e2 mbconv-k3e2-se0.5 mbconv-k5e2 mbconv-k5e2-se0.5 skip',
      'stage2/block1: fused-mbconv-k3e4 conv-k3 separable-k3 residual-k3 bottleneck-k3e0.25 max-pool-k3 average-pool-k3',
    ]);
  });

  test('can describe the built-in mobilenet, kernel for kernel', async () => {
    const description = {
      format: 'trimtab-space',
      version: 1,
      activation: 'relu6',
      stem: { channels: 16 },
      candidates: [{ type: 'mbconv', kernel: [3, 5, 7], expansion: [3, 6] }, 'skip'],
      stages: [24, 40, 80].map((channels, index) => ({ channels, blocks: 3, stride: index ? 2 : 1 })),
      head: { channels: 256 },
    };
    const path = saved('mbconv.json', JSON.stringify(description));
    const summary = (graph) => [allKernelsOf(graph).map(({ key }) => key), countParameters(graph)];
    expect(summary(await built(path))).toEqual(summary(buildSpace('mobilenet')));
    const sizes = async (model) => (await describeChannels({ model })).groups.map(({ size }) => size);
    expect(await sizes(path)).toEqual(await sizes('mobilenet'));
  });

  // From 8 to 16 channels. Each batch norm has 2 parameters a channel.
  test.each([
    ['conv', 8 * 16 * 9 + 32],
    ['separable', 8 * 9 + 16 + 8 * 16 + 32],
    [
      '{type: mbconv, expansion: 2, se: true}',
      8 * 16 + 32 + 16 * 9 + 32 + (16 * 4 + 4 + 4 * 16 + 16) + 16 * 16 + 32,
    ],
    ['fused-mbconv', 8 * 32 * 9 + 64 + 32 * 16 + 32],
    ['residual', 8 * 16 * 9 + 16 * 16 * 9 + 8 * 16 + 3 * 32],
    ['bottleneck', 8 * 4 + 8 + 4 * 4 * 9 + 8 + 4 * 16 + 32 + 8 * 16 + 32],
    ['max-pool', 8 * 16 + 32],
  ])('gives %s the weights of its paper', async (candidate, count) => {
    const graph = await built(file(`  - {channels: 16, candidates: [${candidate}]}`));
    expect(countParameters(graph)).toBe(8 * 9 + 16 + count + 16 * 10 + 10);
  });

  test.each(['relu', 'hardswish', 'swish', 'none'])(
    'can mix every block with %s, and keep kernels apart',
    async (activation) => {
      const all = [
        ...BLOCK_TYPES,
        '{type: separable, se: true}',
        '{type: mbconv, expansion: 1, se: true}',
        'skip',
      ].join();
      const stages = [
        `8, candidates: [${all}]`,
        `12, stride: 2, candidates: [${all}]`,
        '12, candidates: [residual]',
        `12, candidates: [${all}]`,
        '16, candidates: [max-pool]',
        `16, candidates: [${all}]`,
      ];
      const path = file(
        stages.map((stage) => `  - {blocks: 2, activation: ${activation}, channels: ${stage}}\n`).join(''),
      );
      expect((await built(path)).decisions).toHaveLength(8);
    },
  );

  test('takes decimal commas', async () => {
    const [comma, point] = ['0,5', '0.5'].map((text) =>
      file(`  - channels: 8\n    candidates:\n      - type: mbconv\n        expansion: ${text}`),
    );
    expect(await built(comma)).toEqual(await built(point));
  });

  test.each([
    ['  - chanels: 8', /at stages.0: unknown key "chanels" \(line 5\). Did you mean "channels"\?/],
    [
      '  - channels: 8\n    candidates:\n      - type: mbconv\n        expansion: 3,6',
      /"3,6" can be a list or a decimal.*\(line 8\)/,
    ],
    ['  - {channels: 8, candidates: [{type: mbconv, expansion: 1,5}]}', /write decimals with a point/],
    ['  - blocks: 8', /at stages.0.channels: it is missing; expected a whole number/],
    [
      '  - channels: 8\n    candidates: [conv, mbcnv]',
      /at stages.0.candidates.1.type: .*\(line 6\). Did you mean "mbconv"\?/,
    ],
    ['  - {channels: 8, candidates: [{type: conv, kernal: 3}]}', /Did you mean "kernel"\?/],
    [
      '  - {channels: 8, candidates: [{type: conv, kernel: [3, 4]}]}',
      /kernel.1: expected an odd number, not 4 \(line 5\)/,
    ],
    [
      '  - {channels: 8, candidates: [{type: conv, se: true}]}',
      /candidates.0.se: conv takes no se \(line 5\)/,
    ],
    ['  - {channels: 8, candidates: [conv, {type: conv, kernel: 3}]}', /conv-k3 is listed twice/],
    [
      `  - {channels: 8, candidates: [{type: mbconv, kernel: [${'3,'.repeat(9)}], expansion: [${'1,'.repeat(9)}]}]}`,
      /up to 64 candidates/,
    ],
    ['  - {channels: 8, candidates: [conv]}\n  - {channels: 8}', /line 6, at stage2: it has no candidates/],
    ['  - {channels: 9, candidates: [skip]}', /line 5, at stage1: .* another candidate than skip/],
    ['  - {channels: 16384, blocks: 3, candidates: [conv]}', /weights, and the limit is 500,000,000/],
  ])('with a mistake is refused with its place: %#', async (stages, message) => {
    const refusal = built(file(stages));
    await expect(refusal).rejects.toThrow(InputError);
    await expect(refusal).rejects.toThrow(message);
  });

  test('of a later version is refused', async () => {
    await expect(built(saved('s.yaml', STAMP.replace('1', '2')))).rejects.toThrow(/Upgrade Trimtab/);
  });
});

describe('a space module', () => {
  const choice = "b.choice('c', { a: () => b.conv(x, { channels: 8 }), b: () => b.depthwise(x) })";

  test.each([
    [
      'return b.classifier(b.conv(x, { chanels: 8 }));',
      /line 4: the options of conv .* Did you mean "channels"\?/,
    ],
    [
      "b.scope('s', () =>\nb.add(x, b.conv(x, { channels: 4 })));",
      /line 5, at s: add needs maps of one shape, but got 8x28x28 and 4x28x28/,
    ],
    [
      "b.choice('c', { a: () => x, b: () => b.conv(x, { channels: 4 }) });",
      /line 4, at c\/b: the candidate gives 4x28x28, but "a" gives 8x28x28/,
    ],
    [`b.choice('d', { a: () => x, b: () => ${choice} });`, /at d\/b: the choice "c" lies inside another/],
    ["b.choice('c', { a: x, b: x });", /needs a function for each label/],
    ["b.choice('c', { a: () => x, b() {} });", /at c\/b: the candidate must return a feature map/],
    [
      "let y; b.choice('c', { a: () => x, b: () => (y = b.depthwise(x)) }); b.depthwise(y);",
      /exists only inside its candidate/,
    ],
    ['b.conv(x, { channels: 9, groups: 2 });', /cannot split 8 input and 9 output channels into 2 groups/],
    ['b.depthwise(x); return b.classifier(x);', /nothing uses the result of "Relu.2"/],
    ['return x;', /must return the result of b.classifier/],
    ['return missing;', /line 4: missing is not defined/],
    ['for (;;) b.depthwise(x);', /limit of 10,000 layers/],
    [
      'return b.classifier(b.conv(x, { channels: (this.width = (this.width ?? 0) + 1) }));',
      /another supernet each time/,
    ],
    [
      `return b.classifier(b.add(${choice}, x));`,
      /the time of "c\/a\/Conv" to "Add" depends on the other side of a choice/,
    ],
  ])('with a mistake is refused with its place: %#', async (body, message) => {
    const refusal = built(module(body));
    await expect(refusal).rejects.toThrow(InputError);
    await expect(refusal).rejects.toThrow(message);
  });

  test.each([
    ['export const space = {};', /needs a default export/],
    ['export default { biuld() {} };', /Did you mean "build"\?/],
  ])('that exports no space is refused: %#', async (source, message) => {
    await expect(built(saved('m.mjs', source))).rejects.toThrow(message);
  });

  test('is read anew after an edit', async () => {
    const path = module('return b.classifier(x);');
    const before = countMacs(await built(path));
    writeFileSync(path, readFileSync(path, 'utf8').replace('8', '16'));
    expect(countMacs(await built(path))).toBe(2 * before);
  });

  test('is widened for uniform without knowing of it, unless a width is tied to the image', async () => {
    const filters = async (body) => {
      const space = await loadSpace(module(body));
      const { nodes, weights } = deriveGraph(widestSpace(space, {}), plainMember(space).assignment);
      return nodes
        .filter(({ op }) => op === 'Conv')
        .map(({ inputs }) => weights[inputs[1]].slice(0, 2).join('x'));
    };
    const body =
      "const y = b.choice('c', { skip: () => x, dw: () => b.conv(x, { channels: x.channels, groups: x.channels }) });";
    expect(await filters(`${body} return b.classifier(b.conv(y, { channels: y.channels }));`)).toEqual([
      '16x1',
      '16x1',
      '16x16',
    ]);
    expect(await filters('return b.classifier(b.add(b.conv(x, { channels: 1 }), image));')).toEqual([
      '8x1',
      '1x8',
    ]);
  });

  test.each([
    ['space: PATH', searchOptions, 'space'],
    ['space: [mbconv, PATH]', profileDeviceOptions, 'space'],
    ['model: PATH', channelsOptions, 'model'],
  ])('never runs for a config with "%s"', (text, schema, key) => {
    const mark = scratch('mark');
    const path = saved('m.MJS', `import fs from 'node:fs'; fs.writeFileSync(${JSON.stringify(mark)}, '');`);
    const config = saved('c.yaml', text.replace('PATH', path));
    expect(() => readConfig(config, schema)).toThrow(/cannot make Trimtab run code.*name it yourself/);
    expect(readConfig(config, schema, { [key]: path })).toHaveProperty(key);
    expect(existsSync(mark)).toBe(false);
  });
});

test('two spaces of one name get a calibration each, and a copy gets none', async () => {
  const [a, copy, b] = await Promise.all(
    [2, 2, 3].map((blocks) =>
      built(file(`  - {channels: 8, blocks: ${blocks}, candidates: [conv, separable]}`)),
    ),
  );
  expect(digestOf({ ...copy, name: 'other' })).toBe(digestOf(a));
  let table;
  const counts = [];
  for (const graph of [a, copy, b]) {
    table = await simulatedTable([graph], undefined, { table });
    counts.push(table.calibrations.length);
  }
  expect(counts).toEqual([1, 1, 2]);
});
