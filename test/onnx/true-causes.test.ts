/** A file that is refused is refused for what is really wrong with it. */
import { readFileSync } from 'node:fs';
import { InferenceSession } from 'onnxruntime-node';
import protobuf from 'protobufjs/minimal.js';
import { expect, onTestFinished, test, vi } from 'vitest';
import { estimate } from '../../src/commands/estimate.js';
import { measure } from '../../src/commands/measure.js';
import { readTable } from '../../src/latency/table.js';
import { parseOnnx } from '../../src/onnx/file.js';
import { onnx } from '../../src/onnx/proto.js';
import { assemble, encodeGraph } from '../../src/onnx/wire.js';
import { Timeout } from '../../src/runtime/calls.js';
import { RemoteObject } from '../../src/runtime/process.js';
import { abortable } from '../../src/support/call.js';
import { range } from '../../src/support/numbers.js';
import { fixture, saved } from '../helpers/files.js';
import { loopOf } from '../helpers/odd-models.js';
import { graphOf, input, ints, modelFile, node } from '../helpers/onnx-models.js';

/** As bytes, since an encoder would run out of stack too. Each level's content comes last, so it only adds a prefix. */
function nestedIfs(depth) {
  const leaf = encodeGraph(graphOf({ nodes: [node('Identity x > z')], outputs: ['z'] }));
  const parts = [leaf];
  let length = leaf.length;
  function wrap(head, id) {
    const tag = protobuf.Writer.create()
      .uint32((id << 3) | 2)
      .uint32(length)
      .finish();
    parts.push(tag, head);
    length += tag.length + head.length;
  }
  for (let level = 0; level < depth; level++) {
    const otherwise = { else_branch: onnx.GraphProto.decode(leaf) };
    wrap(onnx.AttributeProto.encode({ name: 'then_branch', type: 5 }).finish(), 6);
    wrap(onnx.NodeProto.encode(node(`If c > y${level}`, otherwise)).finish(), 5);
    wrap(encodeGraph({ name: 'level', output: [{ name: `y${level}` }] }), 1);
  }
  const graph = Buffer.concat(parts.reverse());
  const header = onnx.ModelProto.encode({ irVersion: 8, opsetImport: [{ version: 13 }] }).finish();
  return assemble(header, [graph, encodeGraph({ input: [input('x', [1]), input('c', [], 'bool')] })]);
}

test('branches may nest as deep as ONNX Runtime reads them, and deeper ones are named as the cause', async () => {
  expect(parseOnnx('deep.onnx', nestedIfs(32)).graph.node).toHaveLength(1);
  await expect(InferenceSession.create(nestedIfs(33))).rejects.toThrow(/protobuf parsing failed/i);
  for (const depth of [33, 5000])
    expect(() => parseOnnx('deep.onnx', nestedIfs(depth))).toThrow('loops more than 32 deep');
});

test.each([
  ['2', 'its version is the text "2", and must be a number. Remove the quotes.'],
  [1.5, /version must be a whole number from 1 to \d+, found 1.5/],
])('a table of version %j', (version, message) => {
  const table = JSON.parse(readFileSync(fixture('v1/search/table.json'), 'utf8'));
  expect(() => readTable(saved('t.json', JSON.stringify({ ...table, version })))).toThrow(message);
});

test('a small file that generates huge constants is refused by their total', async () => {
  const nodes = range(20).map((at) => node(`ConstantOfShape size > c${at}`));
  const models = modelFile({
    nodes: [
      ...nodes,
      node(
        `Sum x ${range(20)
          .map((at) => `c${at}`)
          .join(' ')} > y`,
      ),
    ],
    inputs: [input('x', [1])],
    weights: { size: ints([2e8]) },
  });
  await expect(measure({ models })).rejects.toThrow(
    'generates would take 14.9 GiB, but the limit for generated constants is 2 GiB.',
  );
});

test.each([
  [2 ** 50, 20_000, 'the Loop "y"', /Its Loop "y" may never end/],
  [1000, 300_000, 'one run', /no answer\.$/],
])(
  'a loop of %d trips gets %d ms, and the user hears what is awaited',
  async (trips, limitMs, subject, message) => {
    const { callWithin } = RemoteObject.prototype;
    // The run never answers, and its time passes at once.
    const calls = vi.spyOn(RemoteObject.prototype, 'callWithin').mockImplementation(function (
      ms,
      method,
      ...args
    ) {
      if (method !== 'evaluate')
        return callWithin.call(this, ms, method, ...args).finally(() => vi.useFakeTimers());
      vi.advanceTimersByTime(ms);
      vi.useRealTimers();
      return Promise.reject(new Timeout('no answer.'));
    });
    onTestFinished(() => calls.mockRestore());
    const onProgress = vi.fn();
    const options = { models: modelFile(loopOf(trips)), table: fixture('v1/search/table.json') };
    await expect(abortable(estimate)(options, { onProgress })).rejects.toThrow(message);
    expect(calls.mock.lastCall[0]).toBeCloseTo(limitMs, -1);
    expect(onProgress.mock.lastCall[0].message).toContain(`Waiting up to ${limitMs / 1000} s for ${subject}`);
  },
);
