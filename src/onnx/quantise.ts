/**
 * Writes a model in int8, in standard ops that a runtime fuses into integer kernels. Convolutions and what lies between
 * them get pairs of QuantizeLinear and DequantizeLinear, the QDQ form. A product between floats is a MatMulInteger.
 */
import { grouped } from '../support/numbers.js';
import { Editor } from './editor.js';
import { parseOnnx } from './file.js';
import { intOf, makeNode, opOf } from './nodes.js';
import { OPSET, withOpset } from './opset.js';
import { FLOAT, floatTensor, tensorProto, type Onnx } from './proto.js';
import { FoldedGraph, type Layer } from './quantise-fold.js';
import { isQuantised, QuantisationPlan, usualModes, type Mode } from './quantise-plan.js';
import type { Statistics } from './quantise-ranges.js';
import { rangeAfter, smoothingOf, type Smoothing } from './quantise-smooth.js';
import { gridOf, quantiseLayer, UNBOUNDED, type Grid, type Range } from './quantise-values.js';
import type { ElementType } from './types.js';

type Node = Onnx.INodeProto;

/** The first opset with `DynamicQuantizeLinear`. */
const DYNAMIC_OPSET = 11;

function integerTensor(type: ElementType, shape: number[], values: ArrayBufferView): Onnx.ITensorProto {
  return tensorProto({ type, shape, data: new Uint8Array(values.buffer) });
}

class Writer extends Editor {
  /** By source, with the names of the stored scale and zero point. */
  private readonly grids = new Map<string, Grid & { names: string[] }>();
  /** The rounded copies of values that are computed in float32. */
  private readonly rounded = new Map<string, string>();
  /** By the input of products. */
  private readonly smoothings = new Map<string, Smoothing | undefined>();
  /** By mode and input: its integers, scale and zero point. */
  private readonly integers = new Map<string, string[]>();

  constructor(
    private readonly plan: QuantisationPlan,
    private readonly statistics: Statistics,
  ) {
    super(plan.graph.file);
    for (const [x, readers] of grouped([...plan.products.keys()], ({ input }) => input![0]))
      this.smoothings.set(x, smoothingOf(plan.graph, readers, statistics.channels.get(x)));
  }

  private storeGrid(label: string, { scale, zeroPoint }: Grid): string[] {
    return [
      this.store(`${label}.scale`, floatTensor([], [scale])),
      this.store(`${label}.zero`, integerTensor('uint8', [], Uint8Array.of(zeroPoint))),
    ];
  }

  private gridFor(name: string): Grid & { names: string[] } {
    const { source, bounds } = this.plan.activations.get(name)!;
    if (!this.grids.has(source)) {
      const grid = gridOf(this.statistics.ranges.get(source)!, bounds);
      this.grids.set(source, { ...grid, names: this.storeGrid(source, grid) });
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
    const [x] = node.input!;
    const isOwnAxis = opOf(node) !== 'Conv' || !this.plan.graph.isMultiplied(x);
    const {
      weights,
      scales,
      integerBias: bias,
    } = quantiseLayer(layer, {
      groups: intOf(node, 'group', 1),
      inputScale: this.gridFor(x).scale,
      means: isOwnAxis ? this.statistics.channels.get(x)?.means : undefined,
    });
    const dequantised = (role: string, axis: number, parts: Record<string, Onnx.ITensorProto>): string => {
      const inputs = Object.entries(parts).map(([part, each]) =>
        this.store(`${label}.${role}.${part}`, each),
      );
      return this.add('DequantizeLinear', inputs, this.fresh(`${label}.${role}`), { axis });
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

  /** The integers of a product's input, with their scale and zero point. Its readers share them. */
  private integersOf(x: string, mode: Mode): string[] {
    const key = `${mode} ${x}`;
    if (this.integers.has(key)) return this.integers.get(key)!;
    const [smoothing, channels] = [this.smoothings.get(x), this.statistics.channels.get(x)];
    let from = x;
    if (smoothing && !smoothing.norm) {
      const { factors } = smoothing;
      const inverse = floatTensor(
        [factors.length],
        factors.map((factor) => 1 / factor),
      );
      from = this.add('Mul', [x, this.store(`${x}.smoothing`, inverse)], this.fresh(`${x}.smoothed`));
    }
    const names = ['uint8', 'step'].map((role) => this.fresh(`${x}.${role}`));
    if (mode === 'dynamic') {
      names.push(this.fresh(`${x}.zero`));
      this.nodes.push({
        ...makeNode('DynamicQuantizeLinear', [from], names),
        name: this.fresh(`${x}.dynamic`),
      });
    } else {
      const range = channels ? rangeAfter(channels.lows, channels.highs, smoothing?.factors) : madeUpRange(0);
      const [scale, zero] = this.storeGrid(x, gridOf(range));
      this.add('QuantizeLinear', [from, scale, zero], names[0]);
      // The runtime would fold the product of two stored scales, and then no longer see what to fuse.
      const one = this.store(`${x}.one`, integerTensor('uint8', [], Uint8Array.of(1)));
      this.add('DequantizeLinear', [one, scale], names[1]);
      names.push(zero);
    }
    this.integers.set(key, names);
    return names;
  }

  private writeProduct(node: Node, layer: Layer, mode: Mode): void {
    const [[x], [result]] = [node.input!, node.output!];
    const { weights, scales, bias } = quantiseLayer(layer, {
      means: this.statistics.channels.get(x)?.means,
      factors: this.smoothings.get(x)?.factors,
    });
    const [outputs, inputs] = [scales.length, weights.length / scales.length];
    const matrix =
      layer.axis === 1
        ? weights
        : weights.map((_, at) => weights[(at % outputs) * inputs + Math.floor(at / outputs)]);
    const [integers, step, zero] = this.integersOf(x, mode);
    const named = (role: string): string => this.fresh(`${result}.${role}`);
    const stored = this.store(`${result}.weight.int8`, integerTensor('int8', [inputs, outputs], matrix));
    const scale = this.store(`${result}.weight.scale`, floatTensor([outputs], scales));
    const steps = this.add('Mul', [step, scale], named('steps'));
    const sums = named('int32');
    this.nodes.push({ ...makeNode('MatMulInteger', [integers, stored, zero], [sums]), name: node.name });
    const floats = this.add('Cast', [sums], named('sums'), { to: FLOAT });
    const scaled = this.add('Mul', [floats, steps], bias ? named('scaled') : result);
    if (bias) this.add('Add', [scaled, this.store(`${result}.bias`, floatTensor([outputs], bias))], result);
  }

  /** The node's inputs, of which the parameters of a norm take over the smoothing of its result. */
  private smoothedInputs(node: Node): string[] {
    const smoothing = [...this.smoothings.values()].find((each) => each?.norm?.has(node));
    return node.input!.map((name) => {
      const vector = smoothing?.norm!.get(node)!.includes(name) && this.plan.graph.floats(name);
      if (!vector) return name;
      const values = vector.values.map((value, channel) => value / smoothing!.factors[channel]);
      return this.store(`${name}.smoothed`, floatTensor(vector.shape, values));
    });
  }

  /**
   * The runtime fuses an Add and the layer norm after it into a kernel that, on a CPU, takes several times as long as
   * the two. It leaves a Sum alone.
   */
  private isBeforeNorm(node: Node): boolean {
    const { graph } = this.plan;
    const readers = graph.readersOf(node.output![0]).map(opOf).sort().join();
    return opOf(node) === 'Add' && /^(LayerNormalization|ReduceMean(,Sub)+)$/.test(readers);
  }

  private write(node: Node): void {
    const { inputs, products, graph, activations } = this.plan;
    const layer = graph.layers.get(node);
    if (products.has(node)) return this.writeProduct(node, layer!, products.get(node)!);
    if (layer && !inputs.has(node)) return void this.nodes.push(...layer.spelling);
    const operands = inputs.get(node)?.map((name) => this.operand(name)) ?? [];
    const input = [
      ...operands,
      ...(layer ? this.weightsOf(node, layer) : this.smoothedInputs(node).slice(operands.length)),
    ];
    // The rounded value takes the name, so that outputs and the bodies of loops still find it.
    const output = node.output!.map((name) =>
      activations.get(name)?.isComputedInInt8 ? this.fresh(`${name}.exact`) : name,
    );
    this.nodes.push({ ...node, input, output, ...(this.isBeforeNorm(node) && { opType: 'Sum' }) });
    node.output!.forEach((name, slot) => name !== output[slot] && this.pair(name, output[slot], name));
  }

  finish(): Uint8Array {
    for (const node of this.plan.graph.nodes) this.write(node);
    return this.encode();
  }
}

/** `statistics` has the range of each of the plan's observed values, and the channels of each layer's input. */
export function quantised(plan: QuantisationPlan, statistics: Statistics): Uint8Array {
  return new Writer(plan, statistics).finish();
}

/** They differ as real ones do, since a runtime copies where the scales on both sides are equal. */
function madeUpRange(index: number, bounds = UNBOUNDED): Range {
  const reach = 4 + (index % 97) / 97;
  return { low: Math.max(bounds.low, -reach), high: Math.min(bounds.high, reach) };
}

/**
 * Every layer in int8, in `mode` or else its usual one, with ranges that are only good for timing. Undefined for a
 * model that is quantised already, or has nothing to quantise.
 */
export function quantisedForTiming(name: string, content: Uint8Array, mode?: Mode): Uint8Array | undefined {
  const file = parseOnnx(name, content);
  if (isQuantised(file)) return undefined;
  const graph = new FoldedGraph(file);
  const plan = new QuantisationPlan(graph, usualModes(graph, mode));
  if (plan.size === 0) return undefined;
  // A model that needs no later opset keeps its own, in which the runtime may fuse more of it.
  const least = plan.inputs.size > 0 ? OPSET : DYNAMIC_OPSET;
  if (file.opsets[''] < least) return quantisedForTiming(name, withOpset(file, OPSET), mode);
  const ranges = plan.observed.map(
    (value, index) => [value, madeUpRange(index, plan.activations.get(value)!.bounds)] as const,
  );
  return quantised(plan, { ranges: new Map(ranges), channels: new Map() });
}
