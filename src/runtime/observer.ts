/** The process that calibrates. A model's inner values are many times its input, so only figures leave it. */
import type * as Ort from 'onnxruntime-web';
import { tokenMask, withoutPadding, type Padding } from '../data/padding.js';
import { ChannelTally, Histogram, type RangeMethod, type Statistics } from '../onnx/quantise-ranges.js';
import { sum } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import { cpuRuntime } from './cpu-runtime.js';
import { answerCalls } from './process.js';
import { feedsFor, floatsIn } from './tensors.js';

type Inputs = Record<string, StoredTensor>;

const runtime = cpuRuntime();
const histograms = new Map<string, Histogram>();
const tallies = new Map<string, ChannelTally>();
const sessions: Ort.InferenceSession[] = [];

/** What to record of the first model's outputs. */
export interface Watched {
  ranges: Set<string>;
  /** With the axis of their channels. */
  channels: Map<string, number>;
}

/** The outputs that are tensors of floats. */
async function run(
  session: Ort.InferenceSession,
  inputs: Inputs,
  types = /^float/,
): Promise<Map<string, StoredTensor>> {
  const { ort } = await runtime;
  const names = session.outputMetadata.flatMap((each) =>
    each.isTensor && types.test(each.type) ? each.name : [],
  );
  const outputs = names.length > 0 ? await session.run(feedsFor(ort, session, inputs), names) : {};
  return new Map(
    names.map((name) => [name, { shape: [...outputs[name].dims], values: floatsIn(outputs[name]) }]),
  );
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

  /** Gives the count of the numbers that it recorded, or the name of a value that was not finite. */
  async observe(inputs: Inputs, { ranges, channels }: Watched, padding?: Padding): Promise<number | string> {
    let count = 0;
    for (const [name, tensor] of await run(sessions[0], inputs)) {
      count += tensor.values.length;
      if (ranges.has(name) && !histograms.has(name)) histograms.set(name, new Histogram());
      if (channels.has(name) && !tallies.has(name))
        tallies.set(name, new ChannelTally(tensor.shape, channels.get(name)!));
      if (histograms.get(name)?.add(withoutPadding(tensor, padding)) === false) return name;
      const mask = channels.get(name) === -1 ? tokenMask(tensor.shape, padding) : undefined;
      if (tallies.get(name)?.add(tensor, mask) === false) return name;
    }
    return count;
  },

  /** The largest size of each of the first model's float32 outputs. */
  async peaks(inputs: Inputs): Promise<Map<string, number>> {
    const outputs = [...(await run(sessions[0], inputs, /^float32$/))];
    return new Map(
      outputs.map(([name, { values }]) => [name, values.reduce((most, x) => Math.max(most, Math.abs(x)), 0)]),
    );
  },

  statistics: (method: RangeMethod): Promise<Statistics> =>
    Promise.resolve({
      ranges: new Map([...histograms].map(([name, histogram]) => [name, histogram.range(method)])),
      channels: new Map([...tallies].map(([name, { channels }]) => [name, channels])),
    }),

  /** How far the outputs of each further model lie from the first one's. */
  async compare(inputs: Inputs): Promise<number[]> {
    const expected = await run(sessions[0], inputs);
    const errors: number[] = [];
    for (const session of sessions.slice(1)) {
      const outputs = await run(session, inputs);
      errors.push(
        sum([...expected].map(([name, { values }]) => squaredError(values, outputs.get(name)!.values))),
      );
    }
    return errors;
  },
};

export type Observer = typeof observer;

answerCalls(observer);
