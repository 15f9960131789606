/** What the runtime shows of a file: its network at the given sizes, and how that changes with the free dimensions. */
import type { Network, OpNode, Shape } from '../graph/ir.js';
import { READERS } from '../graph/ops/traits.js';
import { valuesOf, writersOf, type Values } from '../graph/values.js';
import { product } from '../support/numbers.js';
import type { OnnxFile } from './file.js';
import { MOST_SETTINGS } from './macs.js';
import { numbersOf } from './proto.js';

/** A probe of an opaque node gets what its integer inputs really held, up to this size. */
const MOST_KEPT_VALUES = 4096;

export const isFloat = (type: string | undefined): boolean => type === 'float32' || type === 'float16';

/** The nodes that follow from shapes and constants alone. */
function sizingOf({ nodes }: Network<'Onnx'>): OpNode<'Onnx'>[] {
  return nodes.filter(({ attributes }) => attributes.results.some((result) => result?.kind === 'constant'));
}

/** The values whose contents a network at other sizes needs. */
export function sizedValues(network: Network<'Onnx'>): string[] {
  const values = valuesOf(network);
  const lookups = network.nodes.filter(
    ({ inputs, outputs, attributes }) =>
      attributes.type === 'Gather' &&
      values.get(inputs[0])?.shape.length === 1 &&
      values.get(outputs[0])?.kind !== 'constant',
  );
  return [
    ...sizingOf(network).flatMap(({ outputs }) => outputs),
    ...lookups.map(({ inputs }) => inputs[1]),
  ].filter((name) => values.has(name));
}

/** Those that the network at the given sizes needs. */
export function valuesToRead(network: Network<'Onnx'>): string[] {
  const read = [...network.nodes.flatMap(({ inputs }) => inputs), ...network.outputs].filter((name) => {
    const { kind, type, shape } = valuesOf(network).get(name) ?? {};
    return kind === 'constant' || (kind && !isFloat(type) && product(shape!) <= MOST_KEPT_VALUES);
  });
  return [...read, ...sizedValues(network)];
}

export class Survey {
  /** At the given sizes, with the nodes that follow from shapes. */
  readonly network: Network<'Onnx'>;
  readonly values: Values;
  /** The values at each size that was tried, the given one first. */
  readonly atSizes: Values[];
  readonly writers: Map<string, OpNode<'Onnx'>>;
  /** The batch size of `network`. */
  readonly rows: number;
  /** The values that follow from free dimensions alone. */
  private readonly sized = new Set<string>();
  /** Those of them that hold weights, as resampled position embeddings do. They are read like any computed value. */
  private readonly promoted = new Set<string>();

  private readonly folded = new Set<OpNode<'Onnx'>>();

  /** The first network is at the given sizes. */
  constructor(
    readonly file: OnnxFile,
    networks: Network<'Onnx'>[],
  ) {
    [this.network] = networks;
    this.atSizes = networks.map(valuesOf);
    const [values] = this.atSizes;
    this.values = values;
    this.rows = this.network.inputs[0]?.shape[0] ?? 1;
    this.writers = writersOf(this.network);
    const isWeight = (name: string): boolean =>
      this.promoted.has(name) ||
      (this.isConstant(name) &&
        isFloat(values.get(name)!.type) &&
        product(values.get(name)!.shape) > MOST_SETTINGS);
    for (const node of sizingOf(this.network)) {
      const { inputs, outputs, attributes } = node;
      const varies = outputs.some((name) => this.differs(name));
      const isPromoted =
        varies &&
        READERS.has(attributes.type) &&
        isFloat(attributes.results[0]?.type) &&
        inputs.some(isWeight);
      if (varies) for (const name of outputs) (isPromoted ? this.promoted : this.sized).add(name);
      if (!isPromoted) this.folded.add(node);
    }
  }

  /** Whether a node becomes one of the graph's own. */
  isRead(node: OpNode<'Onnx'>): boolean {
    return !this.folded.has(node);
  }

  private differs(name: string): boolean {
    const [first, ...others] = this.atSizes.map((values) => values.get(name));
    const bytes = (value: typeof first): Uint8Array => value?.content?.rawData ?? new Uint8Array();
    return others.some(
      (other) =>
        String(other?.shape) !== String(first?.shape) || Buffer.compare(bytes(other), bytes(first)) !== 0,
    );
  }

  isSized(name: string): boolean {
    return this.sized.has(name);
  }

  isConstant(name: string): boolean {
    const value = this.values.get(name);
    return (
      value?.kind === 'constant' &&
      value.content !== undefined &&
      !this.sized.has(name) &&
      !this.promoted.has(name)
    );
  }

  /** With 1 in the place of the batch. */
  shapeOf(name: string): Shape {
    const { shape, kind } = this.values.get(name)!;
    return kind === 'computed' && shape[0] === this.rows ? shape.with(0, 1) : shape;
  }

  /** The size of an axis at each size. */
  sizesOf(name: string, axis: number): number[] {
    return this.atSizes.map((values) => (values.get(name) ?? this.values.get(name)!).shape[axis]);
  }

  /** The numbers that a constant holds at each size. */
  listsOf(name: string): ArrayLike<number>[] {
    return (this.isSized(name) ? this.atSizes : [this.values]).map((values) =>
      numbersOf(values.get(name)!.content!),
    );
  }
}
