/** The ONNX nodes that one node of a graph becomes. */
import { allOps, type ElementType, type Graph, type OpNode, type Shape, type Weights } from '../graph/ir.js';
import { operandsOf, recordOf } from '../graph/ops.js';
import type { OnnxAttributes, Term, Writing } from '../graph/ops/record.js';
import { range } from '../support/numbers.js';
import { unpacked } from './embed.js';
import { makeNode } from './nodes.js';
import { OPSET } from './opset.js';
import { floatTensor, int64Tensor, type Onnx } from './proto.js';
import type { TensorInfo } from './types.js';

export interface Steps {
  nodes: Onnx.INodeProto[];
  /** What they take as further inputs. */
  constants: Onnx.ITensorProto[];
  /** Stored tensors that are computed from the model's weights. */
  derived: { name: string; shape: Shape; from: (weights: Weights) => Float32Array }[];
  /** The values between the nodes. */
  inner: (TensorInfo & { name: string })[];
}

export interface StepOptions {
  opset: number;
  shapeOf: (name: string) => Shape;
  /** The nodes must hold for any sizes of the free dimensions. Otherwise all sizes are constants. */
  isFree?: boolean;
  /** The names that the graph has already. */
  isTaken?: (name: string) => boolean;
}

/** By domain. */
export function opsetsOf(graph: Graph): Record<string, number> {
  const least = allOps(graph).reduce(
    (most, node) => Math.max(most, recordOf(node).since?.(node.attributes) ?? 0),
    OPSET,
  );
  return { ...graph.opsets, '': Math.max(least, graph.opsets?.[''] ?? 0) };
}

class Writer implements Writing {
  readonly steps: Steps = { nodes: [], constants: [], derived: [], inner: [] };
  readonly opset: number;
  readonly inputs: Term[];
  readonly output: Shape;
  private readonly labels = new Map<string, number>();
  /** The inputs that compute sizes, and have not been used yet. */
  private readonly computed: string[];
  private isEmbedded = false;

  constructor(
    private readonly source: OpNode,
    private readonly options: StepOptions,
  ) {
    this.opset = options.opset;
    this.inputs = operandsOf(source).map((name) => ({ name, shape: options.shapeOf(name) }));
    this.output = options.shapeOf(source.outputs[0]);
    this.computed = source.inputs.slice(this.inputs.length);
  }

  private unused(name: string): string {
    return this.options.isTaken?.(name) ? this.unused(`${name}_`) : name;
  }

  private fresh(label: string): string {
    const copy = (this.labels.get(label) ?? 0) + 1;
    this.labels.set(label, copy);
    return this.unused(`${this.source.outputs[0]}.${label}${copy > 1 ? copy : ''}`);
  }

  private constant(label: string, shape: Shape, tensor: Onnx.ITensorProto): Term {
    const name = this.fresh(label);
    this.steps.constants.push({ ...tensor, name });
    return { name, shape };
  }

  op(
    op: string,
    inputs: (Term | undefined)[],
    attributes?: OnnxAttributes,
    shape = this.output,
    type: ElementType = 'float32',
  ): Term {
    const name = this.fresh(op);
    this.steps.nodes.push(
      makeNode(
        op,
        inputs.map((input) => input?.name ?? ''),
        [name],
        attributes,
      ),
    );
    this.steps.inner.push({ name, type, shape });
    return { name, shape };
  }

  floats(label: string, shape: Shape, values: number[]): Term {
    return this.constant(label, shape, floatTensor(shape, values));
  }

  scalar(label: string, value: number): Term {
    return this.floats(label, [], [value]);
  }

  /** A pinned size keeps its numbers, so that it can be joined to others without a node. */
  private readonly lists = new Map<Term, Shape>();

  ints(label: string, values: Shape): Term {
    const term = this.constant(label, [values.length], int64Tensor(values));
    this.lists.set(term, values);
    return term;
  }

  private joined(parts: Term[]): Term {
    return parts.length === 1 ? parts[0] : this.op('Concat', parts, { axis: 0 }, [parts.length], 'int64');
  }

  sizes(label: string, values: Shape, sized: Shape = []): Term {
    if (!this.options.isFree || sized.length === 0) return this.ints(label, values);
    return this.joined(
      values.map((value, at) =>
        sized.includes(at) ? { name: this.computed.shift()!, shape: [1] } : this.ints(label, [value]),
      ),
    );
  }

  shapeOf(value: Term, count = value.shape.length, rest?: Term): Term {
    if (!this.options.isFree)
      return this.ints('shape', [...value.shape.slice(0, count), ...(rest ? this.lists.get(rest)! : [])]);
    const whole = this.op('Shape', [value], {}, [value.shape.length], 'int64');
    return rest
      ? this.joined([this.op('Gather', [whole, this.ints('axes', range(count))], {}, [count], 'int64'), rest])
      : whole;
  }

  derived(
    of: Term,
    label: string,
    shape: Shape,
    from: (read: (weight: Term) => Float32Array) => Float32Array,
  ): Term {
    const name = this.unused(`${of.name}.${label}`);
    this.steps.derived.push({ name, shape, from: (weights) => from((weight) => weights.get(weight.name)!) });
    return { name, shape };
  }

  embed(body: string): void {
    Object.assign(this.steps, unpacked(body, this.source, this.options.shapeOf));
    this.isEmbedded = true;
  }

  finish(): Steps {
    const { steps, source } = this;
    if (this.isEmbedded) return steps;
    steps.inner.pop();
    Object.assign(steps.nodes.at(-1)!, { name: source.name, output: source.outputs });
    return steps;
  }
}

export function stepsOf(source: OpNode, options: StepOptions): Steps {
  const [writer, record] = [new Writer(source, options), recordOf(source)];
  if (record.write) record.write(writer, source.attributes);
  else writer.op(source.op, writer.inputs, source.attributes as OnnxAttributes);
  return writer.finish();
}
