/** The peer: the sum of the nodes' times by ONNX Runtime's own profiler, on one thread of `cpu`. It has to run the model. */
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { FreeDimensions } from '../../src/onnx/inputs.js';
import { Inspection } from '../../src/runtime/inspection.js';
import { tensorsOf } from '../../src/runtime/tensors.js';
import { grouped, median, sum } from '../../src/support/numbers.js';

const RUNS = 7;

export async function profiledMs(model: string, shape?: string[]): Promise<number> {
  process.env.ORT_DISABLE_TELEMETRY = '1';
  const ort = await import('onnxruntime-node');
  const { inputs } = (
    await Inspection.with(new FreeDimensions(shape), (inspection) => inspection.runnable(model))
  )();
  const folder = mkdtempSync(join(tmpdir(), 'trimtab-profiler-'));
  try {
    const session = await ort.InferenceSession.create(model, {
      intraOpNumThreads: 1,
      enableProfiling: true,
      profileFilePrefix: join(folder, 'profile'),
      logSeverityLevel: 4,
    });
    for (let run = 0; run < RUNS; run++) await session.run(tensorsOf(ort, inputs));
    session.endProfiling();
    await session.release();
    const events = JSON.parse(readFileSync(join(folder, readdirSync(folder)[0]), 'utf8')) as {
      cat: string;
      name: string;
      dur: number;
    }[];
    const nodes = grouped(
      events.filter(({ cat }) => cat === 'Node'),
      ({ name }) => name,
    );
    return sum([...nodes.values()].map((runs) => median(runs.map(({ dur }) => dur)))) / 1000;
  } finally {
    rmSync(folder, { recursive: true });
  }
}
