/** What ONNX Runtime's own optimiser makes of a graph must be what the table takes it to be. */
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { GraphBuilder } from '../../src/graph/builder.js';
import { featuresOf } from '../../src/latency/features.js';
import { kernelsOf } from '../../src/latency/kernels.js';
import { kernelTrial } from '../../src/latency/probe.js';
import { onnx } from '../../src/onnx/proto.js';
import { scratch } from '../helpers/files.js';

async function optimisedOps({ source }) {
  process.env.ORT_DISABLE_TELEMETRY = '1';
  const { InferenceSession } = await import('onnxruntime-node');
  const optimizedModelFilePath = scratch('optimised.onnx');
  await (await InferenceSession.create(source, { optimizedModelFilePath, logSeverityLevel: 3 })).release();
  return onnx.ModelProto.decode(readFileSync(optimizedModelFilePath)).graph.node.map(({ opType }) => opType);
}

test('an activation that stands alone is not fused into the layer that feeds its probe', async () => {
  const b = new GraphBuilder('alone');
  const layer = b.conv(b.input('x', [16, 8, 8]), { channels: 16 });
  const graph = b.build({
    y: b.conv(b.op('Relu', [layer], {}), { channels: 16 }),
    z: b.conv(layer, { channels: 16 }),
  });
  const { model, twin, copies } = kernelTrial(kernelsOf(graph).find(({ key }) => key.startsWith('Relu')));
  const [ops, without] = [await optimisedOps(model), await optimisedOps(twin)];
  expect(ops.filter((op) => op === 'Relu')).toHaveLength(copies);
  expect(ops.length - without.length).toBe(copies);
});

test.each([
  [2, false],
  [48, false],
  [4, true],
])(
  "a convolution of 48 channels in %i groups leaves its neighbours in ONNX's layout: %s",
  (groups, isPlain) => {
    const b = new GraphBuilder('grouped');
    const grouped = b.conv(b.conv(b.input('x', [48, 8, 8]), { channels: 48 }), { channels: 48, groups });
    const last = kernelsOf(b.build({ y: b.op('Flatten', [grouped], {}) })).at(-1);
    expect(last.key.includes('plain=in')).toBe(isPlain);
  },
);

test('a bias that is added to a product is interpolated as part of it', () => {
  expect(featuresOf('Gemm+Add(const-row) in=256 out=10', 8)).toEqual(featuresOf('Gemm in=256 out=10', 8));
});
