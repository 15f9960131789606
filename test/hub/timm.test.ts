import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { cardOf } from '../../src/graph/card.js';
import { cardOfConfigs } from '../../src/hub/configs.js';
import { modelFile } from '../../src/hub/models.js';
import { InputError } from '../../src/support/errors.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { decodeSafetensors } from '../../src/support/safetensors.js';
import { expectClose } from '../helpers/compare.js';
import { mockHub, noise, TIMM, timmRepository, timmTensors } from '../helpers/hub.js';
import { importer } from '../helpers/imported.js';

const { read, inOnnxRuntime } = importer();
const fetched = (name) => modelFile(name, ignoreProgress);

test.for(Object.keys(TIMM.models))('%s gives what timm gives, at another size than its own', async (name) => {
  await mockHub({ 'timm/net': timmRepository(name) });
  const image = { shape: TIMM.image, values: Float32Array.from(noise(TIMM.image, 0), (value) => 2 * value) };
  const ends = { name, inputs: [{ name: 'input' }], outputs: ['logits'] };
  const [logits] = await inOnnxRuntime(readFileSync(await fetched('timm/net')), ends, [image]);
  expectClose(logits, TIMM.models[name].logits, 1e-5);
});

test('a built model has free sizes, and knows its own size, preprocessing and classes', async () => {
  await mockHub({ 'timm/net': timmRepository('resnet18', { label_names: [...'abcde'] }) });
  const path = await fetched('timm/net');
  const { graph, notes } = await read(path);
  expect([graph.inputs[0].shape, graph.signature.input, notes]).toEqual([
    [1, 3, 32, 32],
    ['batch', 3, 'height', 'width'],
    [],
  ]);
  expect(cardOf(graph.metadata)).toEqual({
    input: [3, 32, 32],
    mean: [0.485, 0.456, 0.406],
    std: [0.229, 0.224, 0.225],
    crop: 0.875,
    classNames: [...'abcde'],
  });
  expect((await read(path, ['height=48'])).graph.inputs[0].shape).toEqual([1, 3, 48, 32]);
});

test('what cannot be built is refused before its weights are downloaded', async () => {
  const hub = await mockHub({
    'timm/blurred': timmRepository('resnet18', { architecture: 'resnetaa34d' }),
    'timm/dilated': timmRepository('resnet18', { model_args: { output_stride: 8, drop_rate: 0.1 } }),
    'other/bert': { 'config.json': '{"model_type":"bert"}', 'model.safetensors': 'weights' },
  });
  await expect(fetched('timm/blurred')).rejects.toThrow(
    /no ONNX file.*it is a resnetaa34d.*Export it to ONNX/,
  );
  await expect(fetched('timm/dilated')).rejects.toThrow(/model_args change output_stride\./);
  await expect(fetched('other/bert')).rejects.toThrow(/not a model of timm/);
  expect(hub.requests.filter(({ path }) => path.endsWith('.safetensors'))).toEqual([]);
});

test('a weight that is missing or has no place is an error', async () => {
  const [lacking, extra] = [timmTensors('resnet18'), timmTensors('resnet18')];
  lacking.delete('layer2.0.bn1.bias');
  extra.set('layer1.0.se.conv.weight', { shape: [1, 1, 3], values: new Float32Array(3) });
  await mockHub({
    'timm/lacking': timmRepository('resnet18', {}, lacking),
    'timm/extra': timmRepository('resnet18', {}, extra),
  });
  await expect(fetched('timm/lacking')).rejects.toThrow(
    new InputError(
      'lacking is not the resnet18 that its config.json says: it lacks the weight layer2.0.bn1.bias.',
    ),
  );
  await expect(fetched('timm/extra')).rejects.toThrow(/no place in it:\s+layer1.0.se.conv.weight/);
});

test('foreign weights of 16 bits are widened, and counters are left out', () => {
  const header = Buffer.from(
    JSON.stringify({
      half: { dtype: 'F16', shape: [2], data_offsets: [0, 4] },
      brain: { dtype: 'BF16', shape: [2], data_offsets: [4, 8] },
      count: { dtype: 'I64', shape: [], data_offsets: [8, 16] },
    }),
  );
  const length = new Uint8Array(BigUint64Array.of(BigInt(header.length)).buffer);
  const bytes = Buffer.concat([length, header, Buffer.from('003e00c0c03f00c0', 'hex'), Buffer.alloc(8)]);
  const tensor = { shape: [2], values: Float32Array.of(1.5, -2) };
  expect(Object.fromEntries(decodeSafetensors(bytes, { isForeign: true }).tensors)).toEqual({
    half: tensor,
    brain: tensor,
  });
  expect(() => decodeSafetensors(bytes)).toThrow(/float32/);
});

test.for([
  [
    { size: 224, do_normalize: true, image_mean: [0.5], image_std: [0.25] },
    { input: [3, 224, 224], mean: [0.5], std: [0.25] },
  ],
  [
    { size: { shortest_edge: 256 }, do_center_crop: true, crop_size: { height: 224, width: 224 } },
    { input: [3, 224, 224], mean: [0], std: [1], crop: 0.875 },
  ],
  [
    { size: { shortest_edge: 224 }, crop_pct: 0.9, do_flip_channel_order: true },
    { input: [3, 224, 224], mean: [0], std: [1], crop: 0.9, bgr: true },
  ],
  [
    { size: { height: 32, width: 64 }, do_rescale: false, image_mean: 127.5, image_std: 51 },
    { input: [3, 32, 64], mean: [0.5], std: [0.2] },
  ],
  [{ feature_size: 80 }, undefined],
])('the processor %j of Transformers is read', ([processor, card]) => {
  expect(cardOfConfigs({ id2label: { 0: 'LABEL_0' } }, processor)).toEqual(card);
});
