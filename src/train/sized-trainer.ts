/** Trains a space of extents. Each pass runs only the network that the masks let through. */
import * as tf from '@tensorflow/tfjs';
import { gradientsOf } from '../backend/gradients.js';
import type { Batch } from '../data/batches.js';
import { countsOf, maskOf, type Counts, type Sizes } from '../graph/extents.js';
import type { Model } from '../graph/ir.js';
import type { Member, SizedSpace } from '../graph/sized.js';
import { weightRoles, isTrainable } from '../graph/weights.js';
import { sum } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import { forward } from './forward.js';
import { generate } from './generate.js';
import { sizedSupernet } from './kernel-network.js';
import { toChannelsFirst, toOnnxLayout } from './layout.js';
import { taskAccuracy, taskLoss } from './losses.js';
import type { Values } from './mixing.js';
import { SampledScalings, type Scalings } from './sampled-scalings.js';
import type { OptimizerSettings } from './settings.js';
import { inputsOf, type Task } from './task.js';
import { tensorOf } from './teacher.js';
import { Trainer, type Learned } from './trainer.js';

export class SizedTrainer extends Trainer {
  private current!: { key: string; member: Member; masks: Map<string, ReturnType<typeof maskOf>> };
  private readonly sampled?: SampledScalings;

  /** With `--sgs`, `scalings` is kept up to date. */
  constructor(
    private readonly space: SizedSpace,
    learned: Learned,
    settings: OptimizerSettings,
    task: Task,
    scalings: Scalings = {},
  ) {
    super(sizedSupernet(space), learned, settings, task);
    const roles = weightRoles(this.graph);
    for (const name of this.variables.keys())
      if (isTrainable(roles.get(name) ?? 'matrix')) this.trainable.add(name);
    if (settings.sgs)
      this.sampled = new SampledScalings(scalings, settings, (name) => this.optimizer.stepsOf(name));
    this.resize({});
  }

  /** Counts beyond those of the sizes add only units whose masks are 0. */
  resize(sizes: Sizes, counts: Counts = countsOf(this.space.extents, sizes)): void {
    const key = JSON.stringify(counts);
    const masked = this.space.extents.filter(({ name, block = 0 }) => name in sizes && block < counts.depth);
    this.current = {
      key,
      member: key === this.current?.key ? this.current.member : this.space.member(counts),
      masks: new Map(
        masked.map((extent) => [extent.name, maskOf(extent, sizes[extent.name], counts[extent.name])]),
      ),
    };
  }

  private maskTensors(): Values {
    return new Map([...this.current.masks].map(([name, { values }]) => [name, tf.tensor1d(values)]));
  }

  private run(batch: Batch, masks: Values, sampled?: SampledScalings): tf.Tensor[] {
    const { member } = this.current;
    const inputs = inputsOf(this.graph, this.task, batch).map(tensorOf);
    const weights = generate(member, this.variables, masks, sampled?.scaled);
    return forward(member.network, weights, inputs, {
      statistics: 'batch',
      watch: sampled?.watcher(member),
    });
  }

  override score(batch: Batch): { loss: number; accuracy: number } {
    return tf.tidy(() => {
      const outputs = this.run(batch, this.maskTensors());
      const loss = taskLoss(this.task, outputs, batch).dataSync()[0];
      return { loss, accuracy: taskAccuracy(this.task, this.graph, outputs, batch, loss) };
    });
  }

  /** With the statistics of this batch, since no others fit a network that keeps changing. */
  override outputs(batch: Batch): StoredTensor[] {
    const outputs = tf.tidy(() => this.run(batch, this.maskTensors()));
    const stored = outputs.map((each) =>
      toChannelsFirst({ shape: each.shape, values: each.dataSync<'float32'>() }),
    );
    tf.dispose(outputs);
    return stored;
  }

  /** The loss, and its derivative by each size that took part. With a `rate`, the weights take a step. */
  descend(batch: Batch, rate?: number): { loss: number; bySize: Sizes } {
    const bySize: Sizes = {};
    const loss = tf.tidy(() => {
      const masks = this.maskTensors();
      const names = rate === undefined ? [] : [...this.trainable];
      const { value, grads } = gradientsOf(
        () => taskLoss(this.task, this.run(batch, masks, this.sampled), batch),
        [...names.map((name) => this.variables.get(name)!), ...masks.values()],
      );
      [...this.current.masks].forEach(([name, { slopes }], index) => {
        const gradient = grads[names.length + index]?.dataSync();
        if (gradient) bySize[name] = sum(slopes.map((slope, unit) => slope * gradient[unit]));
      });
      names.forEach((name, index) => grads[index] && this.update(name, grads[index], rate!));
      return value.dataSync()[0];
    });
    return { loss, bySize };
  }

  /** The plain network that computes the same, with its kernels sampled and its masks folded in. */
  derive(): Model {
    const { member } = this.current;
    const weights: Model['weights'] = new Map();
    tf.tidy(() => {
      for (const [name, weight] of generate(member, this.variables, this.maskTensors()))
        weights.set(name, toOnnxLayout(weight.shape, weight.dataSync<'float32'>()));
    });
    return { graph: member.network, weights };
  }
}
