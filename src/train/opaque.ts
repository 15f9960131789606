/** The nodes that ONNX Runtime computes during a pass, one example at a time as in deployment. No gradient passes them. */
import * as tf from '@tensorflow/tfjs';
import { batchedValues } from '../graph/batch.js';
import { fixedBatch, type Graph, type OpNode, type Shape } from '../graph/ir.js';
import { formatShape, sameShape } from '../graph/ops.js';
import { contentOf, modelOfBody } from '../onnx/embed.js';
import { numbersOf, tensorProto } from '../onnx/proto.js';
import { opsetsOf } from '../onnx/steps.js';
import type { Feed, TensorInfo, TensorValue } from '../onnx/types.js';
import { evaluateBlocking } from '../runtime/blocking.js';
import { elementsFrom } from '../runtime/tensors.js';
import { cached } from '../support/cached.js';
import { InputError, messageOf } from '../support/errors.js';
import { product, range } from '../support/numbers.js';

type Embedded = OpNode<'Opaque' | 'Sizes'>;

const modelsOf = cached((graph: Graph) => {
  const opsets = opsetsOf(graph);
  return cached((node: OpNode<'Opaque'>) => modelOfBody(node.attributes.body, opsets));
});

function valueOf(info: TensorInfo, numbers: ArrayLike<number>): TensorValue {
  const { buffer, byteOffset, byteLength } = elementsFrom(Float32Array.from(numbers), info.type);
  return { ...info, data: new Uint8Array(buffer, byteOffset, byteLength) };
}

const sizesOf = cached(({ attributes: { results } }: OpNode<'Sizes'>): TensorValue => {
  const [{ type, shape }, content] = [results[0], contentOf(results[0])!];
  return content.rawData?.length
    ? { type, shape, data: new Uint8Array(content.rawData) }
    : valueOf({ type, shape }, numbersOf(content));
});

/** The results of one pass, in their own types: a list with one for each call of the runtime, or one for all. */
export class OpaqueValues {
  private readonly values = new Map<string, TensorValue[]>();
  /** The examples in one call. */
  private readonly rows: number;

  constructor(
    private readonly graph: Graph,
    private readonly count: number,
  ) {
    this.rows = fixedBatch(graph) ?? 1;
  }

  /** A short last call repeats examples. */
  private split(name: string, tensor: tf.Tensor, info: TensorInfo): TensorValue[] {
    const all = tensor.dataSync<'float32'>();
    if (!batchedValues(this.graph).has(name)) return [valueOf(info, all)];
    const size = all.length / this.count;
    return range(Math.ceil(this.count / this.rows)).map((call) => {
      const part = new Float32Array(this.rows * size);
      for (const row of range(this.rows)) {
        const first = ((call * this.rows + row) % this.count) * size;
        part.set(all.subarray(first, first + size), row * size);
      }
      return valueOf(info, part);
    });
  }

  /** `tensorOf` gives any other input in ONNX's layout. */
  run(node: Embedded, tensorOf: (name: string) => tf.Tensor): void {
    if (node.op === 'Sizes') return void this.values.set(node.outputs[0], [sizesOf(node)]);
    const { source, inputs, outputs } = modelsOf(this.graph)(node);
    const lists = node.inputs.map(
      (name, slot) => this.values.get(name) ?? this.split(name, tensorOf(name), inputs[slot]),
    );
    const calls = range(Math.max(1, ...lists.map(({ length }) => length))).map((call) =>
      lists.map((list, slot): Feed => ({ ...list[call % list.length], name: inputs[slot].name })),
    );
    try {
      const results = evaluateBlocking(source, calls);
      node.outputs.forEach((name, slot) =>
        this.values.set(
          name,
          results.map((each) => each[outputs[slot]]),
        ),
      );
    } catch (error) {
      throw new InputError(
        `ONNX Runtime cannot compute the ${node.attributes.type} node "${node.name}" on this data: ${messageOf(error)}`,
      );
    }
  }

  /** A result as floats, in ONNX's layout. `shape` is that which the graph has for it. */
  tensor(name: string, shape: Shape): tf.Tensor {
    const parts = this.values.get(name)!;
    const size = this.rows * product(shape);
    if (!batchedValues(this.graph).has(name))
      return tf.tensor(Float32Array.from(numbersOf(tensorProto(parts[0]))), [...shape]);
    const all = new Float32Array(parts.length * size);
    parts.forEach((part, call) => {
      if (this.rows > 1 && sameShape(part.shape, shape))
        throw new InputError(
          `"${name}" mixes the examples of a fixed batch of ${this.rows}. Export the model with a batch of 1, or a free one.`,
        );
      if (product(part.shape) !== size)
        throw new InputError(
          `The size of "${name}" depends on the data: it is ${formatShape(part.shape)} here, and was ${formatShape(shape)}.`,
        );
      all.set(numbersOf(tensorProto(part)), call * size);
    });
    return tf.tensor(
      all.subarray(0, this.count * product(shape)),
      this.count === 1 ? [...shape] : shape.with(0, this.count),
    );
  }
}
