/** Real architectures from real exporters, with what their own frameworks compute for them. */
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { openPromise } from 'yauzl';
import type { StoredTensor } from '../../src/support/safetensors.js';
import { made, ZOO_SCRIPT } from '../zoo/cache.js';
import { fixture } from './files.js';
import { need } from './tools.js';

type Skip = (reason: string) => void;

interface Traits {
  /** Other sizes of the free axes after the batch. */
  otherSizes?: Record<number, number>;
  /** A transformer has two layers of four heads of 12 channels, and feed-forward layers of this width. */
  feedForward?: number;
}

export interface ZooModel extends Traits {
  /** Such as `resnet-dynamo`. */
  name: string;
  architecture: string;
}

const ARCHITECTURES: Record<string, Traits> = {
  resnet: { otherSizes: { 2: 45, 3: 80 } },
  mobilenet_v3: { otherSizes: { 2: 45, 3: 80 } },
  efficientnet_b0: { otherSizes: { 2: 33, 3: 64 } },
  convnext_tiny: { otherSizes: { 2: 48, 3: 80 } },
  unet: { otherSizes: { 2: 24, 3: 44 } },
  yolo_v8: { otherSizes: { 2: 96, 3: 32 } },
  vit_timm: { feedForward: 192 },
  vit_transformers: { feedForward: 160 },
  dinov2: { feedForward: 192, otherSizes: { 2: 84, 3: 28 } },
  distilbert: { feedForward: 160, otherSizes: { 1: 23 } },
  minilm: { feedForward: 160, otherSizes: { 1: 23 } },
};

export const ZOO: ZooModel[] = [
  ...Object.entries(ARCHITECTURES).flatMap(([architecture, traits]) =>
    ['dynamo', 'torchscript'].map((exporter) => ({
      name: `${architecture}-${exporter}`,
      architecture,
      ...traits,
    })),
  ),
  { name: 'keras', architecture: 'keras', otherSizes: { 1: 45, 2: 26 } },
];

/** By name, in ONNX's layout. Integers are held as floats. test/zoo/export.py describes each kind. */
export type References = Record<
  'input' | 'output' | 'cotangent' | 'input_gradient' | 'parameter' | 'gradient',
  Record<string, StoredTensor>
>;

/** Version 1 of the .npy format, with float32 or int64 in C order. */
function tensorIn(npy: Buffer): StoredTensor {
  const start = 10 + npy.readUInt16LE(8);
  const [, type, sizes] = /'<(f4|i8)', 'fortran_order': False, 'shape': \((.*)\)/.exec(
    npy.toString('latin1', 10, start),
  );
  const { buffer: body } = Uint8Array.from(npy.subarray(start));
  const values = type === 'f4' ? new Float32Array(body) : Float32Array.from(new BigInt64Array(body), Number);
  return { shape: sizes.match(/\d+/g).map(Number), values };
}

async function referencesIn(path: string): Promise<References> {
  const found = { input: {}, output: {}, cotangent: {}, input_gradient: {}, parameter: {}, gradient: {} };
  const zip = await openPromise(path);
  for await (const entry of zip.eachEntry()) {
    const [, kind, name] = /^(\w+)\/(.*)\.npy$/.exec(entry.fileName);
    found[kind][name] = tensorIn(await buffer(await zip.openReadStreamPromise(entry)));
  }
  return found;
}

export async function zooFiles(
  { name, architecture }: ZooModel,
  skip: Skip,
): Promise<{ path: string; references: References }> {
  const folder =
    name === 'keras' ? fixture('keras') : await made(() => need('PyTorch 2.10', skip), ZOO_SCRIPT);
  return {
    path: join(folder, `${name}.onnx`),
    references: await referencesIn(join(folder, `${architecture}.npz`)),
  };
}

const CASES = [
  'batched_matmul',
  'channels_last_flatten',
  'channels_last_pool',
  'default_export_mobilenet',
  'gelu',
  'group_norm',
  'half_precision',
  'joined_detector',
  'layer_norm_block',
  'resize_to_input',
  'shared_head',
  'split_block',
  'transposed_unet',
  'two_inputs',
];

/** The models of cases/make_models.py in the outside test data, and `images/` that suit them. */
export function casesFolder(skip: Skip): Promise<string> {
  return made(() => need('PyTorch 2.10', skip), join(need('../shared/cases', skip), 'make_models.py'), CASES);
}
