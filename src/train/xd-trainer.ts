import type * as tf from '@tensorflow/tfjs';
import type { Batch } from '../data/batches.js';
import type { Network } from '../graph/ir.js';
import type { WeightMasks } from '../graph/sparsity.js';
import { operationWeights } from '../graph/xd.js';
import { Optimizer } from './optimizer.js';
import type { OptimizerSettings } from './settings.js';
import type { Task } from './task.js';
import { Trainer, type Learned, type Route } from './trainer.js';

/** Learns a network's XD-operations beside its weights, from the same batches, with an optimiser of their own. */
export class XdTrainer extends Trainer {
  private readonly operations: Set<string>;
  private readonly ownOptimizer: Optimizer;
  /** That of the step under way. Without one, the operations get no gradient. */
  private operationRate?: number;

  constructor(
    graph: Network,
    { weights, optimizer }: Learned,
    settings: { weights: OptimizerSettings; operations: OptimizerSettings },
    task?: Task,
    masks?: WeightMasks,
  ) {
    const operations = new Set(graph.nodes.flatMap(operationWeights));
    const others = new Map([...optimizer].filter(([name]) => !operations.has(name)));
    super(graph, { weights, optimizer: others }, settings.weights, task, masks);
    this.operations = operations;
    this.ownOptimizer = new Optimizer(settings.operations);
    for (const [name, memory] of optimizer)
      if (operations.has(name)) this.ownOptimizer.restore(name, graph.weights[name], memory);
  }

  /** Updates the weights and the operations, and returns the loss before that. */
  jointStep(batch: Batch, rate: number, operationRate: number): number {
    this.operationRate = operationRate;
    try {
      return this.step(batch, rate);
    } finally {
      this.operationRate = undefined;
    }
  }

  protected override liveWeights(route: Route): Set<string> {
    const live = super.liveWeights(route);
    return this.operationRate === undefined ? live : new Set([...live, ...this.operations]);
  }

  protected override update(name: string, gradient: tf.Tensor, rate: number): void {
    if (!this.operations.has(name)) return super.update(name, gradient, rate);
    this.ownOptimizer.update(name, this.variables.get(name)!, gradient, this.operationRate!);
  }

  override save(): Learned {
    const { weights, optimizer } = super.save();
    return { weights, optimizer: new Map([...optimizer, ...this.ownOptimizer.save()]) };
  }

  override dispose(): void {
    super.dispose();
    this.ownOptimizer.dispose();
  }
}
