/** The process that calibrates. A model's inner values are many times its input, so only figures leave it. */
import type * as Ort from 'onnxruntime-web';
import { Histogram, type RangeMethod } from '../onnx/quantise-ranges.js';
import type { Range } from '../onnx/quantise-values.js';
import { sum } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import { cpuRuntime } from './cpu-runtime.js';
import { answerCalls } from './process.js';
import { feedsFor, floatsIn } from './tensors.js';

type Inputs = Record<string, StoredTensor>;

const runtime = cpuRuntime();
const histograms = new Map<string, Histogram>();
const sessions: Ort.InferenceSession[] = [];

/** The outputs that are tensors of floats. */
async function run(session: Ort.InferenceSession, inputs: Inputs): Promise<Map<string, Float32Array>> {
  const { ort } = await runtime;
  const names = session.outputMetadata.flatMap((each) =>
    each.isTensor && each.type.startsWith('float') ? each.name : [],
  );
  const outputs = names.length > 0 ? await session.run(feedsFor(ort, session, inputs), names) : {};
  return new Map(names.map((name) => [name, floatsIn(outputs[name])]));
}

/** As a share of the squares of `expected`. 0 where the two cannot be compared. */
function squaredError(expected: Float32Array, actual: Float32Array): number {
  let [errors, squares] = [0, 0];
  for (let i = 0; i < expected.length; i++) {
    errors += (expected[i] - actual[i]) ** 2;
    squares += expected[i] ** 2;
  }
  return Number.isFinite(errors / squares) ? errors / squares : 0;
}

const observer = {
  /** Replaces the models that are open. */
  async open(sources: Uint8Array[]): Promise<void> {
    const { ort } = await runtime;
    for (const session of sessions.splice(0)) await session.release();
    for (const source of sources)
      sessions.push(await ort.InferenceSession.create(source, { intraOpNumThreads: 1, logSeverityLevel: 4 }));
  },

  /** Records the first model's outputs. Returns the name of one that was not finite, if there is one. */
  async observe(inputs: Inputs): Promise<string | undefined> {
    for (const [name, values] of await run(sessions[0], inputs)) {
      if (!histograms.has(name)) histograms.set(name, new Histogram());
      if (!histograms.get(name)!.add(values)) return name;
    }
    return undefined;
  },

  ranges: (method: RangeMethod): Promise<Map<string, Range>> =>
    Promise.resolve(new Map([...histograms].map(([name, histogram]) => [name, histogram.range(method)]))),

  /** How far the outputs of each further model lie from the first one's. */
  async compare(inputs: Inputs): Promise<number[]> {
    const expected = await run(sessions[0], inputs);
    const errors: number[] = [];
    for (const session of sessions.slice(1)) {
      const outputs = await run(session, inputs);
      errors.push(sum([...expected].map(([name, values]) => squaredError(values, outputs.get(name)!))));
    }
    return errors;
  },
};

export type Observer = typeof observer;

answerCalls(observer);
