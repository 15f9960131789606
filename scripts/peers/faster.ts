/** The jobs of making a given model faster. Every result is scored by the same Python, which holds nothing of Trimtab. */
import { join } from 'node:path';
import { exportModel, prune, type PruneOptions } from '../../src/index.js';
import { makeFolder } from '../../src/support/files.js';
import { mean } from '../../src/support/numbers.js';
import { kept } from '../kept.js';
import { withSeconds, type Bench, type Contest, type Entry } from './contest.js';

interface Model {
  key: string;
  /** On the hub. */
  name: string;
  /** A folder with train.csv and test.csv. */
  set: string;
}

interface Made {
  file: string;
  how: string;
  seconds?: number;
}

type Maker = (bench: Bench, model: Model) => Promise<Made>;

function step<T>(
  { out }: Bench,
  { key }: Model,
  name: string,
  make: (path: string) => T | Promise<T>,
): Promise<T> {
  makeFolder(join(out, key));
  return kept(join(out, key, `${name}.json`), async () => make(join(out, key, name)));
}

function inPython<T>(bench: Bench, { name, set }: Model, script: string, path: string, job: object): T {
  return bench.python<T>(`peers/${script}.py`, `${path}-job.json`, {
    name,
    data: join(bench.data, set),
    ...job,
  });
}

const original: Maker = (bench, model) =>
  step(bench, model, 'original', (path) => {
    const file = join(path, 'model.onnx');
    inPython(bench, model, 'originals', path, { out: file });
    return { file, how: '' };
  });

function pruned(name: string, options: PruneOptions, how: string): Maker {
  return async (bench, model) => {
    const { file } = await original(bench, model);
    return step(bench, model, name, (out) =>
      withSeconds(async () => {
        const data = join(bench.data, model.set, options.shape ? '' : 'train.csv');
        const result = await prune({ model: file, data, ...options, threads: 1, out, force: true });
        const size = result.refit?.size;
        return { file: result.files.model, how: size ? `${how}, at ${size[0]} px` : how };
      }),
    );
  };
}

/** With `rival`, the peer gets the time of that model and the processor time that it took. */
function peer(name: string, script: string, rival?: Maker, settings: object = {}): Maker {
  return async (bench, model) => {
    const [{ file }, ours] = [await original(bench, model), await rival?.(bench, model)];
    return step(bench, model, name, (path) => {
      const job = { file, rival: ours?.file, seconds: ours?.seconds, out: `${path}.onnx`, ...settings };
      return { ...inPython<Omit<Made, 'file'>>(bench, model, script, path, job), file: job.out };
    });
  };
}

function entriesOf(model: Model, makers: Record<string, [tool: string, Maker]>): Contest['entries'] {
  return Object.fromEntries(
    Object.entries(makers).map(([name, [tool, make]]) => [
      name,
      async (bench: Bench): Promise<Entry> => {
        const { file, how, seconds } = await make(bench, model);
        const hits = await step(bench, model, `${name}-hits`, (path) =>
          inPython<number[]>(bench, model, 'score', path, { file }),
        );
        return { tool, how, seconds, files: [file], accuracies: [100 * mean(hits)] };
      },
    ]),
  );
}

function photos(title: string, key: string, name: string, options: PruneOptions): Contest {
  const ours = pruned('trimtab', options, `--budget ${String(options.budget)}`);
  const entries = entriesOf(
    { key, name, set: 'imagenet-photos' },
    {
      original: ['Original', original],
      trimtab: ['Trimtab', ours],
      'torch-pruning': ['Torch-Pruning', peer('torch-pruning', 'with_torch_pruning', ours)],
      onnxsim: ['onnxsim', peer('onnxsim', 'with_onnxsim', ours, { examples: 500 })],
    },
  );
  return { title, profile: 'cpu', entries };
}

function texts(): Contest {
  const shape = 'input_ids=1x64';
  const half = { shape, budget: '50%', epochs: 0 };
  const float = pruned('trimtab', half, '--budget 50%');
  const both = pruned('trimtab-int8', { ...half, precision: 'int8' }, '--budget 50%, int8');
  const uncut: Maker = async (bench, model) => {
    const { file } = await original(bench, model);
    return step(bench, model, 'trimtab-uncut', (out) =>
      withSeconds(async () => {
        const data = join(bench.data, model.set);
        await exportModel({ model: file, data, shape, precision: 'int8', out, force: true });
        return { file: join(out, 'model.onnx'), how: 'export, int8' };
      }),
    );
  };
  const entries = entriesOf(
    { key: 'distilbert', name: 'distilbert/distilbert-base-uncased-finetuned-sst-2-english', set: 'sst2' },
    {
      original: ['Original', original],
      trimtab: ['Trimtab', float],
      // onnxsim gets as many texts as take it about Trimtab's processor time.
      onnxsim: ['onnxsim', peer('onnxsim', 'with_onnxsim', float, { examples: 256 })],
      'trimtab-uncut': ['Trimtab', uncut],
      onnxruntime: ['ONNX Runtime', peer('onnxruntime', 'with_onnxruntime')],
      'trimtab-int8': ['Trimtab', both],
      'onnxsim-int8': ['onnxsim', peer('onnxsim-int8', 'with_onnxsim', both, { int8: true, examples: 512 })],
    },
  );
  return { title: 'DistilBERT, SST-2', profile: 'cpu', shape, entries };
}

export const FASTER: Record<string, Contest> = {
  'resnet-18': photos('ResNet-18, 500 photos', 'resnet-18', 'timm/resnet18.a1_in1k', {
    budget: '60%',
    mean: '0.485,0.456,0.406',
    std: '0.229,0.224,0.225',
    crop: 0.95,
  }),
  vit: photos('ViT-Tiny, 500 photos', 'vit', 'timm/vit_tiny_patch16_224.augreg_in21k_ft_in1k', {
    budget: '50%',
    mean: '0.5',
    std: '0.5',
    crop: 0.9,
  }),
  distilbert: texts(),
};
