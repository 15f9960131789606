/** The process that calibrates. A model's inner values are many times its input, so only their ranges leave it. */
import type * as Ort from 'onnxruntime-node';
import { Histogram, type RangeMethod } from '../onnx/quantise-ranges.js';
import type { Range } from '../onnx/quantise-values.js';
import type { StoredTensor } from '../support/safetensors.js';
import { cpuRuntime } from './cpu-runtime.js';
import { answerCalls } from './process.js';

const runtime = cpuRuntime();
const histograms = new Map<string, Histogram>();
let session: Ort.InferenceSession;

const observer = {
  /** The outputs of `source` are the values to observe. */
  async open(source: Uint8Array): Promise<void> {
    const { ort } = await runtime;
    session = await ort.InferenceSession.create(source, { intraOpNumThreads: 1, logSeverityLevel: 4 });
    for (const name of session.outputNames) histograms.set(name, new Histogram());
  },

  /** Returns the name of a value that was not finite, if there is one. */
  async observe(inputs: Record<string, StoredTensor>): Promise<string | undefined> {
    const { ort } = await runtime;
    const feeds = Object.entries(inputs).map(
      ([name, { shape, values }]) => [name, new ort.Tensor('float32', values, shape)] as const,
    );
    const outputs = await session.run(Object.fromEntries(feeds));
    return session.outputNames.find((name) => !histograms.get(name)!.add(outputs[name].data as Float32Array));
  },

  ranges: (method: RangeMethod): Promise<Map<string, Range>> =>
    Promise.resolve(new Map([...histograms].map(([name, histogram]) => [name, histogram.range(method)]))),
};

export type Observer = typeof observer;

answerCalls(observer);
