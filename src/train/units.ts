/** Moves a model between the user's units and the standardised ones that it trains in. This file does not load tfjs. */
import type { Spread } from '../data/form.js';
import { countReaders, type Model, type OpNode, type Shape } from '../graph/ir.js';
import { channelAxis, hasTrait, isDense } from '../graph/ops.js';
import { inferShapes } from '../graph/shapes.js';
import type { Task } from './task.js';

/** In a model's metadata. It tells later commands not to read the same arrays as pixels. */
export const INPUTS_KEY = 'trimtab.inputs';

/** A copy of a model with one input and one output. It changes weights where it can, since that adds no latency. */
class Rescaling implements Model {
  readonly graph: Model['graph'];
  readonly weights: Model['weights'];

  constructor({ graph, weights }: Model) {
    this.graph = structuredClone(graph);
    this.weights = new Map(weights);
  }

  private fresh(name: string): string {
    const isTaken = this.graph.nodes.some(({ inputs, outputs }) => [...inputs, ...outputs].includes(name));
    return isTaken ? this.fresh(`${name}_`) : name;
  }

  private isOwnWeight(name: string | undefined): boolean {
    return name !== undefined && this.weights.has(name) && countReaders(this.graph).get(name) === 1;
  }

  private change(
    name: string,
    change: (value: number, at: number, shape: Shape, length: number) => number,
  ): void {
    const [values, shape] = [this.weights.get(name)!, this.graph.weights[name]];
    this.weights.set(
      name,
      values.map((value, at) => change(value, at, shape, values.length)),
    );
  }

  /** Puts an op with a constant for each channel at one end of the graph, whose names stay. */
  private attach(end: 'input' | 'output', op: 'Add' | 'Mul', values: number[]): void {
    const { graph } = this;
    const outer = end === 'input' ? graph.inputs[0].name : graph.outputs[0];
    const [inner, constant] = [`${outer}/${op}`, `${outer}/${op}.constant`].map((name) => this.fresh(name));
    graph.weights[constant] = inferShapes(graph)(outer).map((size, axis) => (axis === 1 ? size : 1));
    this.weights.set(constant, Float32Array.from(values));
    const rename = (name: string): string => (name === outer ? inner : name);
    for (const node of graph.nodes)
      [node.inputs, node.outputs] = [node.inputs.map(rename), node.outputs.map(rename)];
    const [from, to] = end === 'input' ? [outer, inner] : [inner, outer];
    const node: OpNode = { op, name: inner, inputs: [from, constant], outputs: [to], attributes: {} };
    graph.nodes.splice(end === 'input' ? 0 : graph.nodes.length, 0, node);
  }

  /** Whether the readers of a value could take over a gain on each of its channels. */
  private foldedIntoReaders(value: string, gains: number[]): boolean {
    const readers = this.graph.nodes.filter(({ inputs }) => inputs.includes(value));
    if (!readers.every(({ inputs }) => inputs[0] === value && this.isOwnWeight(inputs[1]))) return false;
    const [{ op, inputs, outputs }] = readers;
    if (readers.length === 1 && op === 'Add' && this.graph.weights[inputs[1]][1] === gains.length) {
      if (!this.foldedIntoReaders(outputs[0], gains)) return false;
      this.change(
        inputs[1],
        (shift, at, _, length) => shift / gains[Math.floor((at * gains.length) / length)],
      );
      return true;
    }
    if (!readers.every((node) => isDense(node) && channelAxis(node) === 1)) return false;
    for (const [, filter] of readers.map((node) => node.inputs))
      this.change(
        filter,
        (tap, at, [out, channels], length) =>
          tap * gains[Math.floor((at * out * channels) / length) % channels],
      );
    return true;
  }

  /** The model then takes x where it took (x + shift) · gain. A shift cannot be folded past a padding of zeros. */
  beforeInput(shifts: number[], gains: number[], folds: boolean): void {
    if (!folds || !this.foldedIntoReaders(this.graph.inputs[0].name, gains))
      this.attach('input', 'Mul', gains);
    if (shifts.some((shift) => shift !== 0)) this.attach('input', 'Add', shifts);
  }

  private lastLayer(value: string, channels: number): OpNode | undefined {
    const node = this.graph.nodes.find(({ outputs }) => outputs[0] === value);
    if (!node || countReaders(this.graph).get(value) !== 1 || inferShapes(this.graph)(value)[1] !== channels)
      return undefined;
    if (hasTrait(node, 'commutes')) return this.lastLayer(node.inputs[0], channels);
    const isAffine = hasTrait(node, 'affine') && channelAxis(node) === 1;
    return isAffine && [1, 2].every((slot) => this.isOwnWeight(node.inputs[slot])) ? node : undefined;
  }

  /** The model then gives y · gain + shift where it gave y. */
  afterOutput(gains: number[], shifts: number[], folds: boolean): void {
    const layer = folds && this.lastLayer(this.graph.outputs[0], gains.length);
    if (layer) {
      const [, weight, bias] = layer.inputs;
      this.change(weight, (value, at, _, length) => value * gains[Math.floor((at * gains.length) / length)]);
      this.change(bias, (value, channel) => value * gains[channel] + shifts[channel]);
      return;
    }
    this.attach('output', 'Mul', gains);
    this.attach('output', 'Add', shifts);
  }
}

const inverseOf = ({ std }: Spread): number[] => std.map((each) => 1 / each);

/** The model as it is exported. Without `folds`, every value between its first and last ops stays standardised. */
export function toOwnUnits(model: Model, { standard: { inputs, outputs } = {} }: Task, folds = true): Model {
  if (!inputs && !outputs) return model;
  const copy = new Rescaling(model);
  if (inputs)
    copy.beforeInput(
      inputs.mean.map((mean) => -mean),
      inverseOf(inputs),
      folds,
    );
  if (inputs) copy.graph.metadata = { ...copy.graph.metadata, [INPUTS_KEY]: 'values' };
  if (outputs) copy.afterOutput(outputs.std, outputs.mean, folds);
  return { graph: copy.graph, weights: copy.weights };
}

/** A task for a model that was trained elsewhere, which has its own way with the mean of its inputs. */
export function forTrainedModel(task: Task): Task {
  const inputs = task.standard?.inputs;
  return inputs
    ? { ...task, standard: { ...task.standard, inputs: { ...inputs, mean: inputs.mean.map(() => 0) } } }
    : task;
}

/** Undoes `toOwnUnits` for a task of `forTrainedModel`, so that one learning rate suits data of any scale. */
export function toStandardUnits(model: Model, { standard: { inputs, outputs } = {} }: Task): Model {
  if (!inputs && !outputs) return model;
  const copy = new Rescaling(model);
  if (inputs) copy.beforeInput([], inputs.std, true);
  if (outputs)
    copy.afterOutput(
      inverseOf(outputs),
      outputs.mean.map((mean, channel) => -mean / outputs.std[channel]),
      true,
    );
  return { graph: copy.graph, weights: copy.weights };
}

/** Standardises only those ends of a model whose weights can take it, so that its graph stays as it is. */
export function foldedOnly(model: Model, task: Task): Task {
  const { inputs, outputs } = task.standard ?? {};
  const folds = (standard: Task['standard']): boolean =>
    toStandardUnits(model, { ...task, standard }).graph.nodes.length === model.graph.nodes.length;
  return {
    ...task,
    standard: { ...(folds({ inputs }) && { inputs }), ...(folds({ outputs }) && { outputs }) },
  };
}
