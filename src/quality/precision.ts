/** Chooses float32, static int8 or dynamic int8 for each layer, by the time that it saves and the harm that it does. */
import type { LayerChoice } from '../onnx/layer-choice.js';
import { nameOf, opOf } from '../onnx/nodes.js';
import type { Onnx } from '../onnx/proto.js';
import type { FoldedGraph } from '../onnx/quantise-fold.js';
import { modesFor, QuantisationPlan, usualModes, type Mode, type Modes } from '../onnx/quantise-plan.js';
import { staticNoise } from '../onnx/quantise-smooth.js';
import { argMax, distinctBy, formatPercent, grouped, roundTo, sum } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import type { QualityCheck } from './grade.js';
import type { Calibrated, QuantisedModel } from './int8.js';

type Node = Onnx.INodeProto;

/** In milliseconds, with the nodes that a runtime fuses into the layer. */
export type LayerTimes = { float32: number } & Partial<Record<Mode, number>>;

/** Times on the targets. */
export interface Clock {
  /** A layer that could not be timed is absent. */
  layers(layers: Node[]): Promise<Map<Node, LayerTimes>>;
  /** The time of each model as a share of the float32 model's, on the target where that is largest. */
  shares(contents: Uint8Array[]): Promise<number[]>;
}

/** Compares a model with the float32 one, on examples that are not the test's. */
export interface Judge {
  verdictOn(content: Uint8Array): Promise<QualityCheck['verdict']>;
  /** The squared error of its outputs, on a few examples. That of several layers is about the sum of their own. */
  harmOf(content: Uint8Array): Promise<number>;
}

export interface Choosing {
  graph: FoldedGraph;
  calibrated: Calibrated;
  excluded: Set<Node>;
  judge: Judge;
  /** Without one, time decides nothing. */
  clock?: Clock;
  /** Whether a model meets a budget of time that counts for more than a quality that is only degraded. */
  fits?: (content: Uint8Array) => Promise<boolean>;
  onProgress: OnProgress;
}

export interface Chosen extends QuantisedModel {
  layers: LayerChoice[];
}

/** One layer's move to a more exact form, which is float32 without a mode. */
interface Step {
  layer: Node;
  mode?: Mode;
}

/** Two timings of one model differ by less. */
export const LEAST_GAIN = 0.02;
/** Of a layer's time in float32. Two of its forms that differ by less are as fast. */
const TIE = 0.05;
/** Of all layers' time. A product that saves less is not worth any harm. */
const LEAST_SAVING = 0.002;
/** A calibrated range is taken where it adds at most this many times the squared error of each run's own. */
const MOST_STATIC_NOISE = 1.5;
/** Converting to floats and back around a convolution costs about this share of its time in float32. */
const CONVERSION_SHARE = 0.25;
/** What a layer's time is taken to be where nothing is timed. */
const UNTIMED: Required<LayerTimes> = { float32: 1, dynamic: 0.52, static: 0.5 };

class Chooser {
  private times = new Map<Node, LayerTimes>();
  private readonly harms = new Map<Node, Partial<Record<Mode, number>>>();
  private readonly layers: Node[];
  /** Of float32's time, for the fastest int8 model that was last timed. */
  private bestShare = Infinity;

  constructor(private readonly given: Choosing) {
    const plan = new QuantisationPlan(given.graph, usualModes(given.graph));
    this.layers = [...given.graph.layers.keys()].filter((layer) => plan.isInt8(layer));
  }

  private contentOf(modes: Modes): Uint8Array {
    return this.given.calibrated.write(modes).content;
  }

  private savingOf(layer: Node, mode: Mode): number | undefined {
    const times = this.times.get(layer);
    return times?.[mode] === undefined ? undefined : times.float32 - times[mode];
  }

  /** Every layer in int8. Products that read one value share its integers, and so their mode. */
  private everyLayer(open: Node[]): Modes {
    const { graph, calibrated } = this.given;
    const modes: Modes = new Map(open.map((layer) => [layer, modesFor(layer)[0]]));
    const { activations } = new QuantisationPlan(graph, modes);
    const products = open.filter((layer) => modesFor(layer).length > 1);
    for (const [x, readers] of grouped(products, ({ input }) => input![0])) {
      if (activations.get(x)?.isComputedInInt8) continue;
      const lead = sum(
        readers.map(
          (layer) => (this.savingOf(layer, 'static') ?? 0) - (this.savingOf(layer, 'dynamic') ?? 0),
        ),
      );
      const isStatic =
        lead >= -TIE * sum(readers.map((layer) => this.times.get(layer)?.float32 ?? 0)) &&
        staticNoise(graph, readers, calibrated.channels.get(x)!) <= MOST_STATIC_NOISE;
      for (const layer of readers) modes.set(layer, isStatic ? 'static' : 'dynamic');
    }
    return modes;
  }

  /**
   * A product pays or does not by itself. What a convolution saves depends on its neighbours, since each border with
   * floats costs a conversion, so these are to be timed whole: all convolutions, those that pay alone, and none.
   */
  private candidatesFrom(modes: Modes): Modes[] {
    const least = LEAST_SAVING * sum([...this.times.values()].map(({ float32 }) => float32));
    const pays = (layer: Node): boolean =>
      (this.savingOf(layer, modes.get(layer)!) ?? Infinity) > (opOf(layer) === 'Conv' ? 0 : least);
    const { activations } = new QuantisationPlan(this.given.graph, modes);
    const isJoined = (layer: Node): boolean =>
      opOf(layer) === 'Conv' || Boolean(activations.get(layer.input![0])?.isComputedInInt8);
    const tests = [
      (layer: Node) => pays(layer) && !isJoined(layer),
      pays,
      (layer: Node) => pays(layer) || isJoined(layer),
    ];
    const candidates = tests.map((test): Modes => new Map([...modes].filter(([layer]) => test(layer))));
    return distinctBy(candidates, ({ size }) => size).filter(({ size }) => size > 0);
  }

  /** Of those that are about as fast as the fastest, the one with the fewest layers in int8. That may be none. */
  private async fastest(clock: Clock, candidates: Modes[]): Promise<Modes> {
    this.bestShare = Infinity;
    if (candidates.length === 0) return new Map();
    const shares = [1, ...(await clock.shares(candidates.map((modes) => this.contentOf(modes))))];
    const least = Math.min(...shares);
    this.bestShare = Math.min(...shares.slice(1));
    return candidates[shares.findIndex((share) => share <= least * (1 + LEAST_GAIN)) - 1] ?? new Map();
  }

  private async measureHarms(modes: Modes): Promise<void> {
    const { judge, onProgress } = this.given;
    for (const [layer, mode] of modes) {
      const harms: Partial<Record<Mode, number>> = {};
      for (const each of new Set([mode, ...modesFor(layer).filter((other) => other === 'dynamic')]))
        harms[each] = await judge.harmOf(this.contentOf(new Map([[layer, each]])));
      this.harms.set(layer, harms);
      onProgress({
        type: 'progress',
        stage: 'Finding the layers that int8 harms',
        done: this.harms.size,
        total: modes.size,
      });
    }
  }

  /** Every step from `modes` to float32, those first that take away the most harm for the time that they cost. */
  private ladderFrom(modes: Modes): Step[] {
    const worthOf = ({ layer, mode }: Step, from: Mode): number => {
      const [harms, times] = [this.harms.get(layer)!, this.times.get(layer) ?? UNTIMED];
      const timeOf = (each?: Mode): number => times[each ?? 'float32'] ?? times.float32;
      const floor = (opOf(layer) === 'Conv' ? CONVERSION_SHARE : LEAST_GAIN) * times.float32;
      const cost = Math.max(0, timeOf(mode) - timeOf(from)) + floor;
      return (harms[from]! - (mode ? harms[mode]! : 0)) / (cost || Number.MIN_VALUE) || 0;
    };
    const [left, ladder] = [new Map(modes), [] as Step[]];
    while (left.size > 0) {
      const steps = [...left].flatMap(([layer, mode]): Step[] =>
        mode === 'static' && modesFor(layer).length > 1
          ? [{ layer }, { layer, mode: 'dynamic' }]
          : [{ layer }],
      );
      const step = steps[argMax(steps.map((each) => worthOf(each, left.get(each.layer)!)))];
      ladder.push(step);
      if (step.mode) left.set(step.layer, step.mode);
      else left.delete(step.layer);
    }
    return ladder;
  }

  /** Takes the fewest steps after which the quality holds, or as many as the budget allows. */
  private async fallBack(modes: Modes): Promise<Modes> {
    const { judge, fits, onProgress } = this.given;
    if (modes.size === 0 || (await judge.verdictOn(this.contentOf(modes))) === 'kept') return modes;
    await this.measureHarms(modes);
    const ladder = this.ladderFrom(modes);
    const after = (count: number): Modes => {
      const left = new Map(modes);
      for (const { layer, mode } of ladder.slice(0, count)) {
        if (mode) left.set(layer, mode);
        else left.delete(layer);
      }
      return left;
    };
    const needed = await fewest(ladder.length, async (count) => {
      onProgress({ type: 'progress', stage: 'Falling back to float32', done: count, total: ladder.length });
      return (await judge.verdictOn(this.contentOf(after(count)))) === 'kept';
    });
    const isOver = async (count: number): Promise<boolean> => !(await fits!(this.contentOf(after(count))));
    if (!fits || !(await isOver(needed)) || (await isOver(0))) return after(needed);
    const affordable = after((await fewest(needed, isOver)) - 1);
    if ((await judge.verdictOn(this.contentOf(affordable))) === 'ruined') return after(needed);
    const message =
      'For its quality, more layers would stay in float32 than the budget has time for. With --max-loss, quality comes first.';
    onProgress({ type: 'warning', message });
    return affordable;
  }

  private describe(
    layer: Node,
    stages: { first: Modes; fast: Modes; exact: Modes; last: Modes },
  ): LayerChoice {
    const [first, fast, exact, last] = Object.values(stages).map((modes) => modes.get(layer));
    const reason = !first
      ? 'excluded'
      : !fast || last !== exact
        ? 'time'
        : exact !== fast
          ? 'quality'
          : undefined;
    const savings = modesFor(layer).flatMap((mode) => this.savingOf(layer, mode) ?? []);
    const harm = fast && this.harms.get(layer)?.[fast];
    return {
      name: nameOf(layer),
      op: opOf(layer),
      precision: last ?? 'float32',
      ...(reason && { reason }),
      ...(savings.length > 0 && { savedMs: roundTo(Math.max(...savings), 3) }),
      ...(harm !== undefined && { harm: roundTo(Math.sqrt(harm), 3) }),
    };
  }

  async choose(): Promise<Chosen> {
    const { clock, calibrated, excluded, onProgress } = this.given;
    const open = this.layers.filter((layer) => !excluded.has(layer));
    if (clock) this.times = await clock.layers(open);
    const first = this.everyLayer(open);
    const fast = clock ? await this.fastest(clock, this.candidatesFrom(first)) : first;
    const exact = await this.fallBack(fast);
    const last = clock && exact !== fast ? await this.fastest(clock, this.candidatesFrom(exact)) : exact;
    if (last.size === 0 && open.length > 0) {
      const cause =
        fast.size === 0
          ? 'int8 would be no faster than float32'
          : exact.size === 0
            ? 'Its quality holds with no layer in int8'
            : `Its quality holds only with ${formatPercent(1 - exact.size / fast.size)} of the layers in float32, and the rest would make it no faster`;
      const time = this.bestShare < Infinity ? `: at best ${formatPercent(this.bestShare)} of its time` : '';
      const advice = fast.size === 0 ? '' : 'A larger --max-loss or more typical --data may help. ';
      const size =
        exact.size > 0 || fast.size === 0 ? '--allow-slower writes int8 all the same, which is smaller.' : '';
      onProgress({
        type: 'warning',
        message: `The model stays in float32. ${cause}${time}. ${advice}${size}`.trim(),
      });
    }
    return {
      ...calibrated.write(last),
      layers: this.layers.map((layer) => this.describe(layer, { first, fast, exact, last })),
    };
  }
}

/**
 * The least count from 1 to `most` that is enough, which `most` is. Counts double before they are bisected: a few
 * layers usually do most of the harm, and a noisy test then errs towards few.
 */
async function fewest(most: number, isEnough: (count: number) => Promise<boolean>): Promise<number> {
  let [low, high] = [0, Math.ceil(most / 16)];
  while (high < most && !(await isEnough(high))) [low, high] = [high, Math.min(most, 2 * high)];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (await isEnough(middle)) high = middle;
    else low = middle;
  }
  return high;
}

export function choosePrecisions(choosing: Choosing): Promise<Chosen> {
  return new Chooser(choosing).choose();
}
