/** Writes a model in the QDQ form, whose pairs of QuantizeLinear and DequantizeLinear a runtime fuses into int8 kernels. */
import { feeding } from '../graph/ir.js';
import { parseOnnx, rewritten } from './file.js';
import { intOf, makeNode, opOf, readsOf, resultsOf } from './nodes.js';
import { floatTensor, tensorProto, type Onnx } from './proto.js';
import type { Layer } from './quantise-fold.js';
import { isQuantised, QuantisationPlan } from './quantise-plan.js';
import { gridOf, quantiseLayer, type Grid, type Range } from './quantise-values.js';
import type { ElementType } from './types.js';
import { NODE_FIELD } from './wire.js';

type Node = Onnx.INodeProto;

function integerTensor(type: ElementType, shape: number[], values: ArrayBufferView): Onnx.ITensorProto {
  return tensorProto({ type, shape, data: new Uint8Array(values.buffer) });
}

class Writer {
  private readonly nodes: Node[] = [];
  private readonly tensors: Onnx.ITensorProto[] = [];
  private readonly taken: Set<string>;
  /** By source, with the names of the stored scale and zero point. */
  private readonly grids = new Map<string, Grid & { names: string[] }>();
  /** The rounded copies of values that are computed in float32. */
  private readonly rounded = new Map<string, string>();

  constructor(
    private readonly plan: QuantisationPlan,
    private readonly ranges: Map<string, Range>,
  ) {
    const { node, initializer, input } = plan.file.graph;
    this.taken = new Set([
      ...node!.flatMap((each) => [each.name!, ...resultsOf(each)]),
      ...[...initializer!, ...input!].map(({ name }) => name!),
    ]);
  }

  private fresh(wanted: string): string {
    if (this.taken.has(wanted)) return this.fresh(`${wanted}_`);
    this.taken.add(wanted);
    return wanted;
  }

  private store(label: string, tensor: Onnx.ITensorProto): string {
    const name = this.fresh(label);
    this.tensors.push({ ...tensor, name });
    return name;
  }

  private add(op: string, inputs: string[], result: string, axis?: number): string {
    const node = makeNode(op, inputs, [result], axis === undefined ? {} : { axis });
    this.nodes.push({ ...node, name: this.fresh(`${result}.${op}`) });
    return result;
  }

  private gridFor(name: string): Grid & { names: string[] } {
    const { source, bounds } = this.plan.activations.get(name)!;
    if (!this.grids.has(source)) {
      const grid = gridOf(this.ranges.get(source)!, bounds);
      const names = [
        this.store(`${source}.scale`, floatTensor([], [grid.scale])),
        this.store(`${source}.zero`, integerTensor('uint8', [], Uint8Array.of(grid.zeroPoint))),
      ];
      this.grids.set(source, { ...grid, names });
    }
    return this.grids.get(source)!;
  }

  /** Rounds `from` to the grid of the activation `name`. */
  private pair(name: string, from: string, to: string): string {
    const { names } = this.gridFor(name);
    const integers = this.add('QuantizeLinear', [from, ...names], this.fresh(`${name}.uint8`));
    return this.add('DequantizeLinear', [integers, ...names], to);
  }

  private operand(name: string): string {
    if (this.plan.activations.get(name)!.isComputedInInt8) return name;
    if (!this.rounded.has(name)) this.rounded.set(name, this.pair(name, name, this.fresh(`${name}.rounded`)));
    return this.rounded.get(name)!;
  }

  private weightsOf(node: Node, layer: Layer): string[] {
    const [channels, label] = [layer.shape[layer.axis], node.output![0]];
    const group = intOf(node, 'group', 1);
    const isDepthwise = group > 1 && group === channels && layer.shape[1] === 1;
    const { weights, scales, bias } = quantiseLayer(layer, this.gridFor(node.input![0]).scale, isDepthwise);
    const dequantised = (role: string, axis: number, parts: Record<string, Onnx.ITensorProto>): string => {
      const inputs = Object.entries(parts).map(([part, each]) =>
        this.store(`${label}.${role}.${part}`, each),
      );
      return this.add('DequantizeLinear', inputs, this.fresh(`${label}.${role}`), axis);
    };
    const weight = dequantised('weight', layer.axis, {
      int8: integerTensor('int8', layer.shape, weights),
      scale: floatTensor([channels], scales),
      zero: integerTensor('int8', [channels], new Int8Array(channels)),
    });
    if (!bias) return [weight];
    const int32 = integerTensor('int32', [channels], bias.values);
    return [weight, dequantised('bias', 0, { int32, scale: floatTensor([channels], bias.scales) })];
  }

  private write(node: Node): void {
    const { inputs, graph, activations } = this.plan;
    const operands = inputs.get(node)?.map((name) => this.operand(name)) ?? [];
    const layer = operands.length > 0 && graph.layers.get(node);
    const input = [
      ...operands,
      ...(layer ? this.weightsOf(node, layer) : node.input!.slice(operands.length)),
    ];
    // The rounded value takes the name, so that outputs and the bodies of loops still find it.
    const output = node.output!.map((name) =>
      activations.get(name)?.isComputedInInt8 ? this.fresh(`${name}.exact`) : name,
    );
    this.nodes.push({ ...node, input, output });
    node.output!.forEach((name, slot) => name !== output[slot] && this.pair(name, output[slot], name));
  }

  finish(): Uint8Array {
    const { file, graph } = this.plan;
    for (const node of graph.nodes) this.write(node);
    const outputs = file.graph.output!.map(({ name }) => name!);
    const ends = (each: Node): [string[], string[]] => [readsOf(each), resultsOf(each)];
    // Only the float weights go. A node that leads to no output is timed all the same.
    const working = this.nodes.filter((each) => !/^(Constant|Identity)$/.test(opOf(each)));
    const node = feeding([...outputs, ...working.flatMap(resultsOf)], this.nodes, ends);
    const used = new Set([...outputs, ...node.flatMap((each) => ends(each).flat())]);
    const stored = new Set(file.graph.initializer!.map(({ name }) => name));
    const fields = { ...file.fields, graph: file.fields.graph.filter(({ id }) => id !== NODE_FIELD) };
    return rewritten(
      { ...file, fields },
      {
        node,
        initializer: [...file.graph.initializer!.filter(({ name }) => used.has(name!)), ...this.tensors],
        // A runtime fuses nothing that a caller could replace.
        input: file.graph.input!.filter(({ name }) => !stored.has(name)),
        valueInfo: file.graph.valueInfo!.filter(({ name }) => used.has(name!)),
      },
    );
  }
}

/** `ranges` holds each of the plan's observed values. */
export function quantised(plan: QuantisationPlan, ranges: Map<string, Range>): Uint8Array {
  return new Writer(plan, ranges).finish();
}

/**
 * The form that calibration would give, with ranges that are only good for timing. Undefined for a model that is
 * quantised already, or has nothing to quantise.
 */
export function quantisedForTiming(name: string, content: Uint8Array): Uint8Array | undefined {
  const file = parseOnnx(name, content);
  if (isQuantised(file)) return undefined;
  const plan = new QuantisationPlan(file);
  if (plan.inputs.size === 0) return undefined;
  // They differ as real ones do, since a runtime copies where the scales on both sides are equal.
  const ranges = plan.observed.map((value, index): [string, Range] => {
    const { bounds } = plan.activations.get(value)!;
    const reach = 4 + (index % 97) / 97;
    return [value, { low: Math.max(bounds.low, -reach), high: Math.min(bounds.high, reach) }];
  });
  return quantised(plan, new Map(ranges));
}
