/** What a call costs beside its kernels: in itself, to move its inputs and outputs, and to start each kernel. */
import type { Network, Value } from '../graph/ir.js';
import { valuesOf } from '../graph/values.js';
import { byteSize } from '../onnx/types.js';
import { statedMs, type Speeds } from '../runtime/quiet.js';
import type { Stopwatch, Trial } from '../runtime/readings.js';
import type { Runnable } from '../runtime/runnable.js';
import { orThrow } from '../support/errors.js';
import { along, range, sum } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Scaffold } from './scaffold.js';
import { NETWORK_EFFORT, reporter } from './stopwatch.js';
import { storedMs, type Table } from './table.js';

type Overheads = Pick<Table, 'callMs' | 'dispatchMs' | 'transfers'>;

const DISPATCHES = 32;
/** An allocator reuses small buffers and maps large ones afresh, so the cost of a byte depends on the size. */
const TRANSFERRED = [1, 2 ** 12, 2 ** 14, 2 ** 17, 2 ** 19].map((length): Value => ({
  type: 'float32',
  shape: [length],
  kind: 'computed',
}));
const [TINY] = TRANSFERRED;

function model(name: string, build: (scaffold: Scaffold) => void): Runnable {
  const scaffold = new Scaffold(name);
  build(scaffold);
  return scaffold.finish();
}

/** A model that does next to nothing. */
export function emptyModel(): Runnable {
  return model('an empty model', (s) => s.output(s.op('Relu', [s.input(TINY)])));
}

function chain(length: number): Runnable {
  return model('a probe of dispatches', (s) =>
    s.end(
      range(length).reduce((x) => s.op('Sigmoid', [x]), s.input(TINY)),
      TINY,
    ),
  );
}

/** Both twins do the same work, and differ in what crosses the edge of the runtime. */
function transferTrials(value: Value): Trial[] {
  const inputs = (isShared: boolean): Runnable =>
    model('a probe of inputs', (s) => {
      const first = s.input(TINY);
      s.end(first, TINY);
      s.end(isShared ? s.op('Neg', [first]) : s.input(value), isShared ? TINY : value);
    });
  const outputs = (isFetched: boolean): Runnable =>
    model('a probe of outputs', (s) => {
      const result = s.op('Neg', [s.input(value)]);
      s.end(result, value);
      if (isFetched) s.output(result);
    });
  return [
    { model: inputs(false), twin: inputs(true), copies: 1 },
    { model: outputs(true), twin: outputs(false), copies: 1 },
  ];
}

export async function measureOverheads(
  stopwatch: Stopwatch,
  speeds: Speeds,
  onProgress: OnProgress,
): Promise<Overheads> {
  const trials = [
    { model: emptyModel(), copies: 1 },
    { model: chain(1 + DISPATCHES), twin: chain(1), copies: DISPATCHES },
    ...TRANSFERRED.flatMap(transferTrials),
  ];
  const readings = await stopwatch.read(
    trials,
    { ...NETWORK_EFFORT, sliceShare: 0.5 },
    reporter(stopwatch, 'Timing calls and transfers', 1, onProgress),
  );
  const [callMs, dispatchMs, ...moves] = readings.map((reading) =>
    storedMs(statedMs(orThrow(reading).taken, speeds)),
  );
  const transfers = TRANSFERRED.map((value, index) => ({
    bytes: byteSize(value),
    inputMs: moves[2 * index],
    outputMs: moves[2 * index + 1],
  }));
  return { callMs, dispatchMs, transfers };
}

/** Linear between the measured sizes, and in proportion beyond them. */
function transferMs({ transfers }: Table, side: 'inputMs' | 'outputMs', bytes: number): number {
  const curve = transfers.map((transfer) => [transfer.bytes, transfer[side]] as const);
  return along(curve, bytes) * Math.max(1, bytes / transfers.at(-1)!.bytes);
}

/** The time of a call of this model, were its kernels free. */
export function callMsOf(table: Table, network: Network<'Onnx'>): number {
  if (table.transfers.length === 0) return table.callMs;
  const moved = (side: 'inputMs' | 'outputMs', names: string[]): number => {
    const times = names
      .flatMap((name) => valuesOf(network).get(name) ?? [])
      .map((value) => transferMs(table, side, byteSize(value)));
    // The empty model has one input and one output.
    return Math.max(0, sum(times) - table.transfers[0][side]);
  };
  const inputs = network.inputs.map(({ name }) => name);
  return table.callMs + moved('inputMs', inputs) + moved('outputMs', network.outputs);
}
