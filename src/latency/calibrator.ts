/** Times the whole networks of a calibration. */
import type { Network } from '../graph/ir.js';
import { countMacs } from '../graph/shapes.js';
import { spelled } from '../onnx/spelled.js';
import { DISTURBED, SMALL, statedMs } from '../runtime/quiet.js';
import type { Reading, Stopwatch, Trial } from '../runtime/readings.js';
import { inPrecision, runnableGraph } from '../runtime/runnable.js';
import { sum } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { calibrate, type CalibrationPlan, type Observed } from './calibrate.js';
import { kernelsOf } from './kernels.js';
import { fetchTimes } from './memory.js';
import { callMsOf } from './overheads.js';
import { countDispatches, Predictor } from './predict.js';
import { NETWORK_EFFORT, reporter } from './stopwatch.js';
import { speedsOf, storedMs, storedTaken, type Calibration, type Table } from './table.js';

const AT_A_TIME = 4;

/**
 * What neighbours leave of a shared cache moves a network's time by several percent within seconds, unseen by the
 * small reference. So the networks can be timed a few at a time, spread over a whole profiling.
 */
export class Calibrator {
  private readonly networks: Network[];
  private readonly readings = new Map<Network, Reading | Error>();

  constructor(
    private readonly stopwatch: Stopwatch,
    private readonly table: Table,
    private readonly plan: CalibrationPlan,
  ) {
    this.networks = new Random('calibration order').shuffled([...plan.toFit, ...plan.toValidate]);
  }

  private slownessOf(reading: Reading | Error): number {
    return reading instanceof Error ? NaN : this.stopwatch.slownessOf(reading);
  }

  private async time(networks: Network[], onDone: (count: number) => void = () => {}): Promise<void> {
    const { profile } = this.table;
    const trialOf = (network: Network): Trial => ({
      model: inPrecision(runnableGraph(network, profile.batch), profile),
      copies: 1,
    });
    for await (const group of this.stopwatch.readAll(networks, trialOf, NETWORK_EFFORT, onDone)) {
      for (const [network, reading] of group) {
        const before = this.readings.get(network);
        if (!before || this.slownessOf(reading) < this.slownessOf(before))
          this.readings.set(network, reading);
      }
    }
  }

  /** Catches up with this share of the networks. */
  async advance(share: number): Promise<void> {
    const due = AT_A_TIME * Math.floor((share * this.networks.length) / AT_A_TIME);
    await this.time(this.networks.slice(this.readings.size, due));
  }

  private observed(network: Network, reading: Reading, predictor: Predictor): Observed | undefined {
    const taken = storedTaken(reading.taken);
    const { table } = this;
    const lowered = spelled(network, table.profile.batch);
    const kernels = kernelsOf(lowered);
    if (kernels.some(({ key }) => !predictor.timeOf(key))) return undefined;
    return {
      macs: countMacs(network),
      kernels: countDispatches(kernels),
      kernelsMs: storedMs(predictor.summedMs(kernels)),
      callMs: callMsOf(table, lowered),
      fetchMs: sum(fetchTimes(table, kernels)),
      measuredMs: storedMs(statedMs(taken, speedsOf(table))),
      taken,
    };
  }

  /** Times the rest, and again those that met a disturbance. It waits for a quiet moment only if most did. */
  async complete(onProgress: OnProgress): Promise<void> {
    const { stopwatch, networks, readings, plan } = this;
    const timeAll = (stage: string, open: Network[]): Promise<void> =>
      this.time(open, reporter(stopwatch, stage, open.length, onProgress));
    await timeAll(
      `Calibrating on ${networks.length} networks for ${plan.name}`,
      networks.slice(readings.size),
    );
    const disturbed = networks.filter((network) => this.slownessOf(readings.get(network)!) > DISTURBED);
    if (2 * disturbed.length > networks.length)
      await stopwatch.waitFor(DISTURBED * stopwatch.quiet[SMALL], onProgress);
    if (stopwatch.isQuiet) await timeAll(`Timing ${disturbed.length} disturbed networks again`, disturbed);
  }

  /** A network that failed or lacks a kernel is left out. */
  fit(onProgress: OnProgress): Calibration | undefined {
    const { readings, plan } = this;
    const predictor = new Predictor(this.table);
    const [fitted, heldOut] = [plan.toFit, plan.toValidate].map((set) =>
      set.flatMap((network) => {
        const reading = readings.get(network)!;
        if (!(reading instanceof Error)) return this.observed(network, reading, predictor) ?? [];
        onProgress({ type: 'warning', message: reading.message });
        return [];
      }),
    );
    if (2 * fitted.length < plan.toFit.length || heldOut.length === 0) return undefined;
    return calibrate(plan, this.table.profile, fitted, heldOut);
  }
}
