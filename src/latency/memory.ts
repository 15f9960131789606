/**
 * A probe finds its few weights in a near cache. A network that has many has to fetch them from further away, which
 * makes it 5 to 15% slower than its kernels.
 */
import { GraphBuilder } from '../graph/builder.js';
import { deriveGraph } from '../graph/derive.js';
import { byteSize } from '../onnx/types.js';
import { statedMs, type Speeds } from '../runtime/quiet.js';
import type { Stopwatch, Trial } from '../runtime/readings.js';
import { runnableGraph, type Runnable } from '../runtime/runnable.js';
import { MEGABYTE } from '../support/files.js';
import { along, range, sum } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import type { Kernel } from './kernels.js';
import { lanesFor, workOfAProbe } from './probe.js';
import { NETWORK_EFFORT, reporter } from './stopwatch.js';
import { storedMs, type Table } from './table.js';

const WIDTH = 256;
const LAYER_BYTES = 4 * WIDTH ** 2;
/** From a quarter of a megabyte to 96. */
const LAYERS = [1, 12, 48, 128, 384];

/** Matrix-vector products, whose time is that of reading their weights. */
function stream(layers: number): Runnable {
  const b = new GraphBuilder(`a probe of ${(layers * LAYER_BYTES) / MEGABYTE} MB of weights`);
  const output = range(layers).reduce(
    (x) => b.linear(x, WIDTH),
    b.op('Relu', [b.input('input', [WIDTH])], {}),
  );
  return runnableGraph(deriveGraph(b.build({ output })));
}

/** A device that cannot hold the largest probes gets a shorter curve. */
export async function measureMemory(
  stopwatch: Stopwatch,
  speeds: Speeds,
  onProgress: OnProgress,
): Promise<Table['memory']> {
  const trialOf = (layers: number): Trial => ({
    model: stream(layers),
    twin: stream(0),
    copies: (layers * LAYER_BYTES) / MEGABYTE,
  });
  const report = reporter(stopwatch, 'Timing memory', LAYERS.length, onProgress);
  const curve: Table['memory'] = [];
  for await (const group of stopwatch.readAll(LAYERS, trialOf, NETWORK_EFFORT, report)) {
    for (const [layers, reading] of group) {
      if (reading instanceof Error) continue;
      curve.push({ bytes: layers * LAYER_BYTES, msPerMb: storedMs(statedMs(reading.taken, speeds)) });
    }
  }
  // Only noise can make less memory slower.
  return curve.map(({ bytes }, index) => ({
    bytes,
    msPerMb: Math.min(...curve.slice(index).map(({ msPerMb }) => msPerMb)),
  }));
}

function bytesOf({ operands, results, values }: Kernel, areWeights: boolean): number {
  const tensors = [...operands, ...results].flatMap((name) => values.get(name) ?? []);
  return sum(tensors.filter(({ kind }) => (kind !== 'computed') === areWeights).map(byteSize));
}

/** For each kernel of a network, how much longer reading its weights takes there than in its probe. */
export function fetchTimes(table: Table, kernels: Kernel[]): number[] {
  const { memory, profile } = table;
  if (memory.length === 0) return kernels.map(() => 0);
  const curve = memory.map(({ bytes, msPerMb }) => [Math.log(bytes), msPerMb] as const);
  const msPerMb = (footprint: number): number => along(curve, Math.log(footprint));
  // Kernels state their values as floats.
  const share = profile.precision === 'int8' ? 1 / 4 : 1;
  // A lookup reads little of its table.
  const weights = kernels.map((kernel) =>
    kernel.key.startsWith('Gather') ? 0 : share * bytesOf(kernel, true),
  );
  const maps = kernels.map((kernel) => share * bytesOf(kernel, false));
  const inNetwork = msPerMb(sum(weights) + maps.reduce((a, b) => Math.max(a, b), 0));
  return kernels.map((kernel, index) => {
    const inProbe = msPerMb(lanesFor(kernel, workOfAProbe(table)) * weights[index] + maps[index]);
    return (weights[index] / MEGABYTE) * (inNetwork - inProbe);
  });
}
