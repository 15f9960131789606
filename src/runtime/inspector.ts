/** The process that reads shapes and values out of ONNX Runtime. It needs no provider but a CPU one. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type * as Ort from 'onnxruntime-web';
import type { ElementType, Feed, TensorValue } from '../onnx/types.js';
import { sha256Of } from '../support/digest.js';
import { cpuRuntime } from './cpu-runtime.js';
import { answerCalls } from './process.js';
import type { Runnable } from './runnable.js';
import { tensorsOf } from './tensors.js';

type Model = Pick<Runnable, 'source' | 'externalData' | 'inputs'>;

export interface Declared {
  name: string;
  /** Absent for a sequence or a map. An unknown rank looks like a scalar. */
  tensor?: { type: ElementType; shape: (number | undefined)[] };
  /** Its shape with the names of its free dimensions, if each has one. */
  namedShape?: string;
}

const runtime = cpuRuntime();

async function open({ source, externalData }: Omit<Model, 'inputs'>): Promise<Ort.InferenceSession> {
  const { ort, isNative } = await runtime;
  const { folder = '', files = [] } = externalData ?? {};
  return ort.InferenceSession.create(source, {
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
}

async function withSession<T>(
  model: Model,
  use: (session: Ort.InferenceSession) => T | Promise<T>,
): Promise<T> {
  const session = await open(model);
  try {
    return await use(session);
  } finally {
    await session.release();
  }
}

async function run(session: Ort.InferenceSession, inputs: Feed[]): Promise<Record<string, TensorValue>> {
  const outputs = await session.run(tensorsOf((await runtime).ort, inputs));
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
}

/** By the digest of their model. */
const sessions = new Map<string, Ort.InferenceSession>();

const inspector = {
  /** The outputs of a model, by the runtime's inference alone. */
  infer: (model: Model): Promise<Declared[]> =>
    withSession(model, ({ outputMetadata }) =>
      outputMetadata.map((output) => {
        if (!output.isTensor) return { name: output.name };
        const shape = output.shape.map((size) => (typeof size === 'number' ? size : undefined));
        const namedShape =
          shape.length === 0 || output.shape.includes('') ? undefined : JSON.stringify(output.shape);
        return { name: output.name, tensor: { type: output.type, shape }, namedShape };
      }),
    ),

  evaluate: (model: Model): Promise<Record<string, TensorValue>> =>
    withSession(model, (session) => run(session, model.inputs)),

  /** Runs a model on each list of inputs, and keeps it loaded for further calls. */
  async evaluateEach(source: Uint8Array, calls: Feed[][]): Promise<Record<string, TensorValue>[]> {
    const digest = sha256Of(source);
    if (!sessions.has(digest)) sessions.set(digest, await open({ source }));
    const results = [];
    for (const inputs of calls) results.push(await run(sessions.get(digest)!, inputs));
    return results;
  },
};

export type Inspector = typeof inspector;

answerCalls(inspector);
