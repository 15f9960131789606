/** The examples that surveys and refits go by. None of them needs a label. */
import { orderedBatches } from '../../data/batches.js';
import { subset, type Images } from '../../data/dataset.js';
import { paddingOf } from '../../data/padding.js';
import type { Model, Network } from '../../graph/ir.js';
import { countMacs } from '../../graph/shapes.js';
import { clamp, range, sum } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import { Random } from '../../support/random.js';
import { scoresPositions } from '../distillation.js';
import type { Task } from '../task.js';
import { comparedGraph } from './divergence.js';
import { importanceOf, type Importance } from './importance.js';
import { layersOf, type Layer } from './linear.js';
import type { Examples } from './walk.js';

export interface Effort {
  /** The rows that a wide layer is given for each of its columns. A narrow one is cheap, and gets more. */
  perColumn: number;
  examples: [least: number, most: number];
}

/** The examples on which gradients are taken, and cuts are tried. A classifier's say little each. */
const PROBES = { usual: 24, classifier: 48 };
const NARROW_COLUMNS = [1024, 2560] as const;
/** A small model is given more examples than its layers need, up to this work for each of `perColumn`. */
const CHEAP_MACS = 4e9;
/** A layer behind the pooling has one row for each example, and would ask for them all. */
const LEAST_POSITIONS = 8;
const MOST_IN_A_BATCH = 16;
const COUNTED_EXAMPLES = 128;
/** A detector's rows are weighed one by one, in the first examples of every sample, up to these numbers. */
const WEIGHED = { examples: 256, rows: 2 ** 26 };

export interface CalibrationOptions extends Examples {
  /** Its one output scores classes that exclude each other. */
  isClassifier: boolean;
  /** Steps of training follow that mend what is left, so half the rows will do. */
  isBrief?: boolean;
  seed: number;
  onProgress: OnProgress;
}

export class Calibration {
  private readonly order: number[];
  private readonly importances = new WeakMap<Network, Map<string, Importance>>();

  constructor(readonly options: CalibrationOptions) {
    this.order = new Random(options.seed, 'calibration').shuffled(range(options.images.count));
  }

  get task(): Task {
    return this.options.task;
  }

  random(...stream: string[]): Random {
    return new Random(this.options.seed, 'calibration', ...stream);
  }

  examples(images: Images): Examples {
    // The backward pass keeps more than that of a training step, whose batch may just fit.
    const batchSize = Math.min(Math.ceil(this.options.batchSize / 2), MOST_IN_A_BATCH);
    return { images, task: this.task, batchSize };
  }

  /** From the other end than `sampleFor`, so that a cut is tried on examples that it was not fitted to. */
  get probes(): Examples {
    const count = this.options.isClassifier ? PROBES.classifier : PROBES.usual;
    return this.examples(subset(this.options.images, this.order.slice(-count)));
  }

  private spent({ perColumn, examples }: Effort): Effort {
    return { perColumn: this.options.isBrief ? perColumn / 2 : perColumn, examples };
  }

  rowsFor({ columns }: Layer, effort: Effort): number {
    return this.spent(effort).perColumn * Math.max(columns, clamp(4 * columns, ...NARROW_COLUMNS));
  }

  /** As many examples as give the widest layer its rows. */
  sampleFor(graph: Network, usual: Effort): Examples {
    const [{ images }, effort] = [this.options, this.spent(usual)];
    const [batch] = orderedBatches(subset(images, this.order.slice(0, COUNTED_EXAMPLES)), COUNTED_EXAMPLES);
    const padding = paddingOf(batch);
    const tokens = padding && padding.isToken.reduce((a, b) => a + b, 0) / padding.count;
    const needs = layersOf(graph).map((layer) => {
      const rows = layer.positions === padding?.length ? tokens! : layer.positions;
      return (effort.perColumn * layer.columns) / Math.max(rows, LEAST_POSITIONS);
    });
    const count = clamp(
      Math.ceil(Math.max((effort.perColumn * CHEAP_MACS) / countMacs(graph), ...needs)),
      ...effort.examples,
    );
    return this.examples(subset(images, this.order.slice(0, count)));
  }

  private weighed(graph: Network): Examples | undefined {
    if (!scoresPositions(comparedGraph(graph, this.task))) return undefined;
    const rows = sum(layersOf(graph).map(({ positions }) => positions));
    const count = clamp(Math.floor(WEIGHED.rows / rows), PROBES.usual, WEIGHED.examples);
    return this.examples(subset(this.options.images, this.order.slice(0, count)));
  }

  /** It is found once for each graph. */
  async importanceIn(model: Model): Promise<Map<string, Importance>> {
    if (!this.importances.has(model.graph)) {
      const [weighed, random] = [this.weighed(model.graph), this.random('directions')];
      const how = { isByRow: weighed !== undefined, onProgress: this.options.onProgress };
      this.importances.set(model.graph, await importanceOf(model, weighed ?? this.probes, random, how));
    }
    return this.importances.get(model.graph)!;
  }
}
