/** Compares networks with one original on the same examples, and computes that original's outputs once. */
import { logitWeights } from '../../graph/head.js';
import type { Model, Network } from '../../graph/ir.js';
import { argMax, range } from '../../support/numbers.js';
import type { StoredTensor } from '../../support/safetensors.js';
import { lossGraph, teachingGraph } from '../losses.js';
import { divergence } from './divergence.js';
import { Shelf } from './shelf.js';
import { Walk, type Examples } from './walk.js';

/** From a half to twice, after 1, which thus wins a tie. */
const GAINS = [1, ...range(33).map((step) => 2 ** (step / 16 - 1))];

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

  /** The divergence of a model, as a function of a factor on its outputs. */
  private async divergencesOf({ graph, weights }: Model): Promise<(gain: number) => number> {
    const { original, originals, isClassifier } = this;
    const task = { ...this.examples.task, labels: 'none', teacher: original } as const;
    const teaching = teachingGraph(original.graph, graph, task) as Network;
    const key = teaching.outputs.join();
    if (!originals.has(key)) originals.set(key, (await this.outputsOf({ ...original, graph: teaching }))[1]);
    const [{ lots }, outputs] = await this.outputsOf({ graph: lossGraph(graph, task) as Network, weights });
    return (gain) => {
      const scaled =
        gain === 1
          ? outputs
          : outputs.map((batch) =>
              batch.map((each) => ({ ...each, values: each.values.map((value) => gain * value) })),
            );
      return divergence(teaching, lots, [scaled, originals.get(key)!], isClassifier);
    };
  }

  async divergenceOf(model: Model): Promise<number> {
    return (await this.divergencesOf(model))(1);
  }

  /**
   * A smaller image changes the scale of a classifier's logits. That changes no answer, but can be most of the
   * divergence, so it is taken out of the last layer. Any other model stays as it is.
   */
  async tempered(model: Model): Promise<{ model: Model; error: number }> {
    const names = this.isClassifier ? logitWeights(model.graph) : [];
    const gains = names.length > 0 ? GAINS : [1];
    const errors = gains.map(await this.divergencesOf(model));
    const best = argMax(errors.map((error) => -error));
    const weights = new Map(model.weights);
    for (const name of names)
      weights.set(
        name,
        weights.get(name)!.map((value) => gains[best] * value),
      );
    return { model: { graph: model.graph, weights }, error: errors[best] };
  }
}
