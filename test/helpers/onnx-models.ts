/** Small ONNX files of any op, as other exporters write them. */
import { beforeAll } from 'vitest';
import { distinct, kernelsOf } from '../../src/latency/kernels.js';
import { kernelTrial, neededContents } from '../../src/latency/probe.js';
import { FreeDimensions } from '../../src/onnx/inputs.js';
import { makeNode } from '../../src/onnx/nodes.js';
import { floatTensor, onnx } from '../../src/onnx/proto.js';
import { ELEMENT_TYPES } from '../../src/onnx/types.js';
import { Inspection } from '../../src/runtime/inspection.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { withTarget } from '../../src/runtime/target.js';
import { product } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { saved } from './files.js';

/** `node('Add a b > c')`. A dotted op has a domain, `_` is an omitted input, and an object is a graph attribute. */
export function node(text: string, attributes = {}) {
  const [[op, ...inputs], outputs] = text.split('>').map((side) => side.trim().split(' '));
  const entries = Object.entries(attributes);
  const isGraph = ([, value]) => Boolean(value.node);
  const made = makeNode(
    op.split('.').at(-1),
    inputs.map((name) => (name === '_' ? '' : name)),
    outputs,
    Object.fromEntries(entries.filter((entry) => !isGraph(entry))),
  );
  const type = onnx.AttributeProto.AttributeType.GRAPH;
  made.attribute.push(...entries.filter(isGraph).map(([name, g]) => ({ name, type, g })));
  return { ...made, domain: op.split('.').slice(0, -1).join('.') };
}

/** A dimension that is a string is free. */
export function input(name: string, dims, type = 'float32') {
  const dim = dims.map((size) => (typeof size === 'string' ? { dimParam: size } : { dimValue: size }));
  return { name, type: { tensorType: { elemType: ELEMENT_TYPES[type].code, shape: { dim } } } };
}

export function floats(...shape: number[]) {
  return floatTensor(shape, new Random('floats', shape.join()).floats(product(shape), 0.1, 1));
}

export function ints(values: number | number[]) {
  return { dims: Array.isArray(values) ? [values.length] : [], dataType: 7, int64Data: [values].flat() };
}

/** Of an element type by its code, with every byte 1. */
export function ones(dataType: number, bytesEach: number, ...dims: number[]) {
  return { dims, dataType, rawData: Buffer.alloc(bytesEach * product(dims), 1) };
}

export function graphOf({ nodes, inputs = [], outputs = ['y'], weights = {}, sparse = [] }) {
  return {
    name: 'test',
    node: nodes,
    input: inputs,
    output: outputs.map((name) => (typeof name === 'string' ? { name } : name)),
    initializer: Object.entries(weights).map(([name, tensor]) => ({ ...tensor, name })),
    sparseInitializer: sparse,
  };
}

export function modelBytes({ opset = 13, irVersion = 8, domains = [], functions = [], ...graph }) {
  const opsetImport = [{ version: opset }, ...domains.map((domain) => ({ domain, version: 1 }))];
  return onnx.ModelProto.encode({ irVersion, opsetImport, functions, graph: graphOf(graph) }).finish();
}

export function modelFile(model) {
  return saved('model.onnx', modelBytes(model));
}

/** Keeps the value of a `with…` function for all the tests of a suite. */
export function held(open) {
  const holder = { value: undefined };
  beforeAll(async () => {
    let close, closed;
    holder.value = await new Promise((resolve, reject) => {
      closed = open((value) => (resolve(value), new Promise((done) => (close = done)))).catch(reject);
    });
    return () => (close(), closed);
  });
  return holder;
}

/** Returns a function that loads a file whole and as probes, and gives the keys of its kernels. */
export function sharedRuntime(profile = 'cpu') {
  const target = held((use) => withTarget(loadProfile(profile), use));
  const inspection = held((use) => Inspection.with(new FreeDimensions(), use));
  const load = async (model) => target.value.release(await target.value.load(model));
  return async (path: string, inspect = inspection.value) => {
    await load((await inspect.runnable(path))());
    const kernels = kernelsOf(await inspect.network(path, neededContents));
    for (const { model, twin } of distinct(kernels).map(kernelTrial)) {
      await load(model);
      await load(twin);
    }
    const [profiled, estimated] = [kernels, kernelsOf(await inspect.network(path))].map((list) =>
      list.map(({ key }) => key),
    );
    if (profiled.join() !== estimated.join()) throw new Error(`${path} is estimated by other keys`);
    return profiled;
  };
}
