/** Runs TensorFlow's ops by name, on tfjs-node's tensors. Nothing here is put on the tape. */
import * as tf from '@tensorflow/tfjs';

interface Attribute {
  name: string;
  type: number;
  value: unknown;
}

/** The part of tfjs-node's backend that Trimtab uses. */
export interface NodeBackend extends tf.KernelBackend {
  isGPUPackage: boolean;
  isUsingGpuDevice: boolean;
  binding: Record<`TF_ATTR_${Kind}` | 'TF_FLOAT' | 'TF_INT32', number> & { TF_Version: string };
  /** `values` is set until an op first reads the tensor, which copies it to the device. */
  tensorMap: { get(id: object): { values: unknown } };
  executeMultipleOutputs(op: string, attrs: Attribute[], inputs: tf.TensorInfo[], count: number): tf.Tensor[];
}

type Kind = 'STRING' | 'INT' | 'FLOAT' | 'BOOL' | 'TYPE' | 'SHAPE';

/** JavaScript has one type of number, so those that are not integers go by their names. */
const KINDS: Record<string, Kind> = { epsilon: 'FLOAT', dtype: 'TYPE', shape: 'SHAPE' };

export type Attributes = Record<string, string | boolean | number | number[]>;

/** A number is a float scalar, and a list is a vector of integers, such as a shape or axes. */
export type Operand = tf.TensorInfo | number | readonly number[];

/** Learning rates change with each step, so constants cannot be kept for ever. */
const MOST_CONSTANTS = 2048;

function kindOf(name: string, value: Attributes[string]): Kind {
  return KINDS[name] ?? (typeof value === 'string' ? 'STRING' : typeof value === 'boolean' ? 'BOOL' : 'INT');
}

export class Binding {
  /** Each is copied to the device once, since a copy waits for all the kernels before it. */
  private readonly constants = new Map<string | number, tf.TensorInfo>();

  constructor(readonly backend: NodeBackend) {}

  private tensorOf(operand: Operand): tf.TensorInfo {
    if (typeof operand === 'object' && 'dataId' in operand) return operand;
    const isScalar = typeof operand === 'number';
    const key = isScalar ? operand : operand.join();
    if (!this.constants.has(key)) {
      const [values, shape, dtype] = isScalar
        ? [Float32Array.of(operand), [], 'float32' as const]
        : [Int32Array.from(operand), [operand.length], 'int32' as const];
      this.constants.set(key, { dataId: this.backend.write(values, shape, dtype), shape, dtype });
    }
    return this.constants.get(key)!;
  }

  /** An op with `count` outputs. TensorFlow infers the attributes that name the types of its inputs. */
  runAll(op: string, inputs: Operand[], attributes: Attributes, count: number): tf.Tensor[] {
    if (this.constants.size > MOST_CONSTANTS) {
      for (const { dataId } of this.constants.values()) this.backend.disposeData(dataId);
      this.constants.clear();
    }
    const listed = Object.entries(attributes).map(([name, value]) => ({
      name,
      value,
      type: this.backend.binding[`TF_ATTR_${kindOf(name, value)}`],
    }));
    const tensors = inputs.map((input) => this.tensorOf(input));
    return this.backend.executeMultipleOutputs(op, listed, tensors, count);
  }

  run(op: string, inputs: Operand[], attributes: Attributes = {}): tf.Tensor {
    return this.runAll(op, inputs, attributes, 1)[0];
  }

  /** Copies nothing, and runs no op where the shape is that already. */
  reshape(x: tf.Tensor, shape: readonly number[]): tf.Tensor {
    return tf.util.arraysEqual(x.shape, shape as number[]) ? x : this.run('Reshape', [x, shape]);
  }

  /** Whether the values are still where JavaScript wrote them, so that reading them is free. */
  isOnHost({ dataId }: tf.Tensor): boolean {
    return this.backend.tensorMap.get(dataId).values !== null;
  }
}
