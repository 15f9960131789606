/** What the runtime shows of a file: its flow at the given sizes, and how that changes with the free dimensions. */
import type { Shape } from '../graph/ir.js';
import { OPS } from '../graph/ops/table.js';
import type { Reader } from '../graph/ops/record.js';
import { product } from '../support/numbers.js';
import type { OnnxFile } from './file.js';
import type { Flow } from './flow.js';
import { MOST_SETTINGS } from './macs.js';
import { inExecutionOrder, opOf, readsOf, resultsOf } from './nodes.js';
import { numbersOf, type Onnx } from './proto.js';

/** By op of ONNX. */
export const READERS = new Map<string, Reader>(
  Object.values(OPS).flatMap(({ read = {} }) => Object.entries(read)),
);

/** A probe of an opaque node gets what its integer inputs really held, up to this size. */
const MOST_KEPT_VALUES = 4096;

export const isFloat = (type: string | undefined): boolean => type === 'float32' || type === 'float16';

/** The values whose contents a flow at other sizes needs. */
export function sizedValues({ nodes, sizing = [], values }: Flow): string[] {
  const lookups = nodes.filter(
    (node) => opOf(node) === 'Gather' && values.get(node.input![0])?.shape.length === 1,
  );
  return [...sizing.flatMap(resultsOf), ...lookups.map(({ input }) => input![1])].filter((name) =>
    values.has(name),
  );
}

/** Those that the flow at the given sizes needs. */
export function valuesToRead(flow: Flow): string[] {
  const { nodes, sizing = [], values, outputs } = flow;
  const read = [...[...nodes, ...sizing].flatMap(readsOf), ...outputs].filter((name) => {
    const { kind, type, shape } = values.get(name) ?? {};
    return kind === 'constant' || (kind && !isFloat(type) && product(shape!) <= MOST_KEPT_VALUES);
  });
  return [...read, ...sizedValues(flow)];
}

export class Survey {
  readonly flow: Flow;
  /** All its nodes in execution order, those that follow from shapes too. */
  readonly ordered: Onnx.INodeProto[];
  readonly writers: Map<string, Onnx.INodeProto>;
  /** The batch size of `flow`. */
  readonly rows: number;
  /** The values that follow from free dimensions alone. */
  private readonly sized = new Set<string>();
  /** Those of them that hold weights, as resampled position embeddings do. They are read like any computed value. */
  private readonly promoted = new Set<string>();

  private readonly folded: Set<Onnx.INodeProto>;

  /** The first flow is at the given sizes. */
  constructor(
    readonly file: OnnxFile,
    readonly flows: Flow[],
  ) {
    [this.flow] = flows;
    const { nodes, sizing = [], values, inputs } = this.flow;
    this.rows = values.get(inputs[0])?.shape[0] ?? 1;
    this.writers = new Map(
      [...nodes, ...sizing].flatMap((node) => resultsOf(node).map((name) => [name, node] as const)),
    );
    const isWeight = (name: string): boolean =>
      this.promoted.has(name) ||
      (this.isConstant(name) &&
        isFloat(values.get(name)!.type) &&
        product(values.get(name)!.shape) > MOST_SETTINGS);
    for (const node of sizing) {
      if (!resultsOf(node).some((name) => this.differs(name))) continue;
      const isPromoted =
        READERS.has(opOf(node)) && isFloat(values.get(node.output![0])?.type) && readsOf(node).some(isWeight);
      for (const name of resultsOf(node)) (isPromoted ? this.promoted : this.sized).add(name);
    }
    this.ordered = inExecutionOrder([...nodes, ...sizing]);
    this.folded = new Set(sizing.filter((node) => !this.promoted.has(node.output![0])));
  }

  /** Whether a node becomes one of the graph's own. */
  isRead(node: Onnx.INodeProto): boolean {
    return !this.folded.has(node);
  }

  private differs(name: string): boolean {
    const [first, ...others] = this.flows.map(({ values }) => values.get(name));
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
    const value = this.flow.values.get(name);
    return (
      value?.kind === 'constant' &&
      value.content !== undefined &&
      !this.sized.has(name) &&
      !this.promoted.has(name)
    );
  }

  /** With 1 in the place of the batch. */
  shapeOf(name: string): Shape {
    const { shape, kind } = this.flow.values.get(name)!;
    return kind === 'computed' && shape[0] === this.rows ? shape.with(0, 1) : shape;
  }

  /** The size of an axis in each flow. */
  sizesOf(name: string, axis: number): number[] {
    return this.flows.map(({ values }) => (values.get(name) ?? this.flow.values.get(name)!).shape[axis]);
  }

  /** The numbers that a constant holds in each flow. */
  listsOf(name: string): ArrayLike<number>[] {
    return (this.isSized(name) ? this.flows : [this.flow]).map(({ values }) =>
      numbersOf(values.get(name)!.content!),
    );
  }
}
