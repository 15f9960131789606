/** Compares networks with one original on the same examples, and computes that original's outputs once. */
import type { Model, Network } from '../../graph/ir.js';
import type { StoredTensor } from '../../support/safetensors.js';
import { lossGraph, teachingGraph } from '../losses.js';
import { divergence } from './divergence.js';
import { Shelf } from './shelf.js';
import { Walk, type Examples } from './walk.js';

export class Judge {
  /** By the values that are compared. */
  private readonly originals = new Map<string, StoredTensor[][]>();

  constructor(
    private readonly original: Model,
    private readonly examples: Examples,
    private readonly isClassifier: boolean,
  ) {}

  private async outputsOf(model: Model): Promise<[Walk, StoredTensor[][]]> {
    const shelf = new Shelf();
    const walk = new Walk(model, this.examples, shelf);
    try {
      return [walk, await walk.outputs()];
    } finally {
      walk.dispose();
      shelf.close();
    }
  }

  async divergenceOf({ graph, weights }: Model): Promise<number> {
    const { original, originals, isClassifier } = this;
    const task = { ...this.examples.task, labels: 'none', teacher: original } as const;
    const teaching = teachingGraph(original.graph, graph, task) as Network;
    const key = teaching.outputs.join();
    if (!originals.has(key)) originals.set(key, (await this.outputsOf({ ...original, graph: teaching }))[1]);
    const [{ lots }, outputs] = await this.outputsOf({ graph: lossGraph(graph, task) as Network, weights });
    return divergence(teaching, lots, [outputs, originals.get(key)!], isClassifier);
  }
}
