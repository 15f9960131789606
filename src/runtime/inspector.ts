/** The process that reads shapes and values out of ONNX Runtime. It needs no provider but a CPU one. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type * as Ort from 'onnxruntime-web';
import type { ElementType, TensorValue } from '../onnx/types.js';
import { cpuRuntime } from './cpu-runtime.js';
import { answerCalls } from './process.js';
import type { Runnable } from './runnable.js';
import { tensorsOf } from './tensors.js';

type Model = Pick<Runnable, 'source' | 'externalData' | 'inputs'>;

export interface Declared {
  name: string;
  /** Absent for a sequence or a map. An unknown rank looks like a scalar. */
  tensor?: { type: ElementType; shape: (number | undefined)[] };
}

const runtime = cpuRuntime();

async function withSession<T>(
  { source, externalData }: Model,
  use: (session: Ort.InferenceSession, ort: typeof Ort) => T | Promise<T>,
): Promise<T> {
  const { ort, isNative } = await runtime;
  const { folder = '', files = [] } = externalData ?? {};
  const session = await ort.InferenceSession.create(source, {
    graphOptimizationLevel: 'disabled',
    enableCpuMemArena: false,
    intraOpNumThreads: 1,
    logSeverityLevel: 4,
    ...(isNative
      ? {
          extra: {
            session: { disable_prepacking: '1', model_external_initializers_file_folder_path: folder },
          },
        }
      : { externalData: files.map((path) => ({ path, data: readFileSync(join(folder, path)) })) }),
  });
  try {
    return await use(session, ort);
  } finally {
    await session.release();
  }
}

const inspector = {
  /** The outputs of a model, by the runtime's inference alone. */
  infer: (model: Model): Promise<Declared[]> =>
    withSession(model, ({ outputMetadata }) =>
      outputMetadata.map((output) => {
        if (!output.isTensor) return { name: output.name };
        const shape = output.shape.map((size) => (typeof size === 'number' ? size : undefined));
        return { name: output.name, tensor: { type: output.type, shape } };
      }),
    ),

  evaluate: (model: Model): Promise<Record<string, TensorValue>> =>
    withSession(model, async (session, ort) => {
      const outputs = await session.run(tensorsOf(ort, model.inputs));
      return Object.fromEntries(
        Object.entries(outputs).map(([name, { type, dims, data }]) => [
          name,
          {
            type,
            shape: dims,
            data: Array.isArray(data) ? data : new Uint8Array(data.buffer, data.byteOffset, data.byteLength),
          },
        ]),
      );
    }),
};

export type Inspector = typeof inspector;

answerCalls(inspector);
