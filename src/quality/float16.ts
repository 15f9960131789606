/** Makes a float32 model float16 wherever its values fit, unless that would be no faster. */
import { parseOnnx, rewritten, statedTypes } from '../onnx/file.js';
import { halved, valuesToWatch } from '../onnx/float16.js';
import { withFunctionsInlined } from '../onnx/functions.js';
import { labelOf } from '../onnx/nodes.js';
import { exclusionOf } from '../onnx/exclusion.js';
import { isAccelerator } from '../runtime/profile.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import { formatPercent } from '../support/numbers.js';
import { withObserver, type FloatModel } from './int8.js';
import { sharesOn, type Timed } from './precision-clock.js';
import { LEAST_GAIN } from './precision.js';

export interface HalfRequest extends Pick<FloatModel, 'name' | 'content' | 'feeds'> {
  /** The targets on which float16 must be the faster. */
  timed: Timed[];
  exclude?: string[];
  /** Hears of each pattern that names nothing. */
  onMistake: (message: string) => void;
}

export interface Halved {
  content: Uint8Array;
  /** The number of nodes that compute in float16, and the op and name of each that stays in float32. */
  converted: number;
  leftFloat: string[];
}

/** The limit has a margin, so a few batches show which values come near it. */
const BATCHES = 4;

export async function toFloat16(
  request: HalfRequest,
  onProgress: OnProgress = ignoreProgress,
): Promise<Halved> {
  const { name, content, feeds, timed } = request;
  const file = withFunctionsInlined(parseOnnx(name, content));
  const exclusion = exclusionOf(file.graph.node!, request.exclude);
  exclusion.mistakes.forEach(request.onMistake);
  const [peaks, output] = [new Map<string, number>(), valuesToWatch(file).map((value) => ({ name: value }))];
  if (output.length > 0) {
    await withObserver(name, async (observer) => {
      await observer.call('open', [rewritten(file, { output, valueInfo: statedTypes(file) })]);
      let done = 0;
      for (const feed of feeds()) {
        for (const [value, peak] of await observer.call('peaks', feed))
          peaks.set(value, Math.max(peak, peaks.get(value) ?? 0));
        if (++done === BATCHES) break;
      }
    });
  }
  const half = halved(file, peaks, exclusion.nodes);
  const [share] = half.converted > 0 ? await sharesOn(timed, [half.content], onProgress) : [];
  if (share * (1 + LEAST_GAIN) < 1) return { ...half, leftFloat: half.leftFloat.map(labelOf) };

  const where = timed.map(({ profile }) => profile.name).join(' and ');
  const advice = timed.every(({ profile }) => isAccelerator(profile))
    ? '--allow-slower writes it all the same.'
    : 'It is for GPUs: name one with --profile, or write it for one elsewhere with --allow-slower.';
  const cause =
    half.converted === 0
      ? 'It has no layer that is not excluded and whose values fit in float16.'
      : `On ${where}, float16 ${share === Infinity ? 'does not run' : `takes ${formatPercent(share)} of its time`}. ${advice}`;
  onProgress({ type: 'warning', message: `The model stays in float32. ${cause}` });
  return {
    content,
    converted: 0,
    leftFloat: halved(file, peaks, new Set(file.graph.node)).leftFloat.map(labelOf),
  };
}
