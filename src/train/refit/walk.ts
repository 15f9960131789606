/** Takes many batches through a network together, a few nodes at a time, and keeps only the values that are still needed. */
import { setImmediate } from 'node:timers/promises';
import * as tf from '@tensorflow/tfjs';
import { orderedBatches } from '../../data/batches.js';
import type { Images } from '../../data/dataset.js';
import { paddingOf, type Padding } from '../../data/padding.js';
import { batchMover } from '../../graph/batch.js';
import type { Model, Network, OpNode, Weights } from '../../graph/ir.js';
import { hasTrait, operandsOf } from '../../graph/ops.js';
import { throwIfAborted } from '../../support/call.js';
import type { StoredTensor } from '../../support/safetensors.js';
import { Run, scheduleOf, type Pass } from '../forward.js';
import { toTrainingLayout } from '../layout.js';
import type { LayerMasks } from '../masking.js';
import type { Values } from '../mixing.js';
import type { Order } from '../orders.js';
import { inputsOf, type Task } from '../task.js';
import { computed, tensorOf } from '../teacher.js';
import type { Shelf, Shelved } from './shelf.js';

export interface Examples {
  images: Images;
  task: Task;
  batchSize: number;
}

/** One batch on its way. */
export interface Lot {
  /** The index of its first example, and their number. */
  first: number;
  count: number;
  padding?: Padding;
  run: Run;
  values: Map<string, Shelved>;
}

/** A batch blocks the thread, so signals get their turn between two of them. */
export async function pause(): Promise<void> {
  await setImmediate();
  throwIfAborted();
}

export class Walk {
  readonly graph: Network;
  readonly nodes: OpNode[];
  readonly lots: Lot[] = [];
  /** The nodes before this one have run. */
  private position = 0;
  private readonly pass: Pass = { statistics: 'stored' };
  private readonly weights: Values = new Map();
  private readonly places = new Map<string, number>();
  private readonly lastReads = new Map<string, number>();
  /** The graph's outputs stay until they are released. */
  private readonly held: Set<string>;

  constructor(
    { graph, weights }: Model,
    { images, task, batchSize }: Examples,
    private readonly shelf: Shelf,
  ) {
    [this.graph, this.nodes, this.held] = [
      graph,
      scheduleOf(graph).nodes as OpNode[],
      new Set(graph.outputs),
    ];
    this.nodes.forEach((node, place) => {
      for (const name of node.outputs) this.places.set(name, place);
      for (const name of operandsOf(node)) this.lastReads.set(name, place);
    });
    let first = 0;
    for (const batch of orderedBatches(images, batchMover(graph) ? 1 : batchSize)) {
      const [count, inputs] = [batch.labels.length, inputsOf(graph, task, batch)];
      const values = new Map(graph.inputs.map(({ name }, slot) => [name, shelf.put(inputs[slot])]));
      this.lots.push({
        first,
        count,
        padding: paddingOf(batch),
        run: new Run(graph, this.pass, count),
        values,
      });
      first += count;
    }
    this.setWeights(weights);
  }

  /** The place of the node that computes a value, or -1 for an input. */
  placeOf(value: string): number {
    return this.places.get(value) ?? -1;
  }

  private tensorsOf(weights: Weights): Values {
    return new Map(
      [...weights].map(([name, values]) => [
        name,
        tensorOf(toTrainingLayout(this.graph.weights[name], values)),
      ]),
    );
  }

  setWeights(weights: Weights): void {
    for (const [name, tensor] of this.tensorsOf(weights)) {
      this.weights.get(name)?.dispose();
      this.weights.set(name, tensor);
    }
  }

  /** What the nodes from here up to `end` start from. Call it inside `tf.tidy`. */
  start(lot: Lot, end = this.nodes.length): Values {
    const values = new Map(this.weights);
    const read = this.nodes.slice(this.position, end).flatMap(operandsOf);
    for (const name of new Set([...read, ...(end === this.nodes.length ? this.held : [])]))
      if (lot.values.has(name)) values.set(name, tensorOf(lot.values.get(name)!.take()));
    return values;
  }

  private isNeeded(name: string, from: number): boolean {
    return this.held.has(name) || (this.lastReads.get(name) ?? -1) >= from;
  }

  private sweep(lot: Lot, from: number): void {
    for (const [name, shelved] of lot.values) {
      if (this.isNeeded(name, from)) continue;
      shelved.drop();
      lot.values.delete(name);
    }
  }

  /** Runs the nodes before `end` that have not run yet. */
  async advance(end: number): Promise<void> {
    if (end <= this.position) return;
    // The results of opaque nodes stay with the run, in their own types.
    const made = this.nodes
      .slice(this.position, end)
      .flatMap((node) => (hasTrait(node, 'opaque') || node.op === 'Sizes' ? [] : node.outputs))
      .filter((name) => this.isNeeded(name, end));
    for (const lot of this.lots) {
      await pause();
      const results = computed(() => {
        const values = this.start(lot, end);
        lot.run.advance(values, this.position, end);
        return made.map((name) => values.get(name)!);
      });
      this.sweep(lot, end);
      made.forEach((name, at) => lot.values.set(name, this.shelf.put(results[at])));
    }
    this.position = end;
  }

  /** A value that has been computed and is still needed, with its axes in this order. */
  read({ run, values }: Lot, name: string, order: Order): StoredTensor {
    const stored = values.get(name)?.take();
    if (stored && scheduleOf(this.graph).orders.get(name)!.join() === order.join()) return stored;
    return computed(() => [run.read(new Map(stored && [[name, tensorOf(stored)]]), name, order)])[0];
  }

  release(output: string): void {
    this.held.delete(output);
    for (const lot of this.lots) this.sweep(lot, this.position);
  }

  /** By batch, the outputs that the rest of the network gives with some other weights. The walk stays where it is. */
  async outputs(changed: Weights = new Map(), masks?: LayerMasks): Promise<StoredTensor[][]> {
    const [others, results] = [this.tensorsOf(changed), [] as StoredTensor[][]];
    this.pass.masks = masks;
    try {
      for (const lot of this.lots) {
        await pause();
        const outputs = computed(() => {
          const values = new Map([...this.start(lot), ...others]);
          lot.run.advance(values, this.position, this.nodes.length);
          return lot.run.results(values);
        });
        results.push(outputs);
      }
      return results;
    } finally {
      this.pass.masks = undefined;
      tf.dispose([...others.values()]);
    }
  }

  dispose(): void {
    tf.dispose([...this.weights.values()]);
    for (const { values } of this.lots) for (const shelved of values.values()) shelved.drop();
  }
}
