/** A device whose true costs are known. It reads ONNX by its own rules, and shares no code with the profiler. */
import { extendTable } from '../../src/latency/profiler.js';
import { writeTable } from '../../src/latency/table.js';
import { int64sOf, onnx } from '../../src/onnx/proto.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { runnableGraph } from '../../src/runtime/runnable.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { product, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { scratch } from './files.js';

export const CALL_MS = 0.05;

/** The nodes of a model, each with the shapes of its inputs and its output. */
export function shapedNodes({ source, inputs }) {
  const { graph } = onnx.ModelProto.decode(source);
  const shapes = new Map(inputs.map(({ name, shape }) => [name, shape]));
  for (const { name, dims } of graph.initializer) shapes.set(name, dims.map(Number));
  return graph.node.map(({ opType: op, name, input, output, attribute }) => {
    const ints = (wanted) => attribute.find((each) => each.name === wanted)?.ints.map(Number);
    const int = (wanted) => Number(attribute.find((each) => each.name === wanted)?.i ?? 1);
    const reads = input.map((value) => shapes.get(value));
    const [x, weight] = reads;
    const slid = (channels, kernel) => {
      const [strides = [1, 1], pads = [0, 0, 0, 0], dilations = [1, 1]] = [
        'strides',
        'pads',
        'dilations',
      ].map(ints);
      const room = (axis) =>
        x[2 + axis] + pads[axis] + pads[2 + axis] - dilations[axis] * (kernel[axis] - 1) - 1;
      return [x[0], channels, ...[0, 1].map((axis) => Math.floor(room(axis) / strides[axis]) + 1)];
    };
    const stored = (slot) => graph.initializer.find((each) => each.name === input[slot]);
    const listed = (slot) => int64sOf(stored(slot)).map(Number);
    const reduced = () => {
      const axes = (ints('axes') ?? listed(1)).map((axis) => (axis + x.length) % x.length);
      return x.flatMap((size, axis) => (!axes.includes(axis) ? size : int('keepdims') ? 1 : []));
    };
    const largest = () => reads.reduce((a, b) => (product(a) < product(b) || a.length < b.length ? b : a));
    const rules = {
      ...{ ReduceMean: reduced, ReduceSum: reduced, ReduceMax: reduced, ReduceL2: reduced },
      Where: largest,
      ConstantOfShape: () => listed(0),
      MatMulInteger: () => x.with(-1, weight.at(-1)),
      Mul: largest,
      Expand: () => listed(1),
      Transpose: () => ints('perm').map((axis) => x[axis]),
      Split: () => x.with(int('axis'), x[int('axis')] / output.length),
      Pad: () => x.map((size, axis) => size + listed(1)[axis] + listed(1)[x.length + axis]),
      DepthToSpace: () => [
        x[0],
        x[1] / int('blocksize') ** 2,
        ...x.slice(2).map((size) => size * int('blocksize')),
      ],
      Resize: () =>
        x.map((size, axis) => Math.floor(size * Buffer.from(stored(2).rawData).readFloatLE(4 * axis))),
      ConvTranspose: () => [
        x[0],
        weight[1],
        ...[0, 1].map(
          (axis) =>
            ints('strides')[axis] * (x[2 + axis] - 1) + weight[2 + axis] - 2 * (ints('pads')?.[axis] ?? 0),
        ),
      ],
      Conv: () => slid(weight[0], weight.slice(2)),
      MaxPool: () => slid(x[1], ints('kernel_shape')),
      AveragePool: () => slid(x[1], ints('kernel_shape')),
      Gemm: () => [x[0], weight[0]],
      GlobalAveragePool: () => [x[0], x[1], 1, 1],
      Flatten: () => [x[0], product(x.slice(1))],
      Add: () => (product(x) < product(reads[1]) ? reads[1] : x),
      Reshape() {
        const sizes = stored(1) ? listed(1).map((size, axis) => size || x[axis]) : [-1];
        return sizes.map((size) => (size < 0 ? product(x) / -product(sizes) : size));
      },
      Gather: () => x.toSpliced(attribute.length > 0 ? int('axis') : 0, 1, ...reads[1]),
      MatMul: () => (x.length === 2 ? weight.with(-2, x[0]) : x.with(-1, weight.at(-1))),
      Slice() {
        const [start, end, axis] = input
          .slice(1)
          .map((value) => Number(int64sOf(graph.initializer.find((each) => each.name === value))[0]));
        return x.with(axis, end - start);
      },
      Concat: () => x.with(int('axis'), sum(reads.map((shape) => shape[int('axis')]))),
    };
    const y = rules[op]?.() ?? x;
    output.forEach((name, slot) => shapes.set(name, op === 'DynamicQuantizeLinear' && slot > 0 ? [] : y));
    return {
      op,
      name,
      x,
      weight: ['Conv', 'ConvTranspose', 'Gemm'].includes(op) ? weight : undefined,
      y,
      group: int('group'),
    };
  });
}

/**
 * Depthwise layers are 8 times as dear as their MACs suggest, so MACs alone predict this device badly. With a
 * `block`, layers work on whole blocks of channels.
 */
export function nodeMs({ op, x, weight, y, group }, block = 1) {
  if (['BatchNormalization', 'Reshape', 'ConstantOfShape'].includes(op)) return 0;
  if (op === 'MatMul') return 0.001 + 1e-6 * product(y) * x.at(-1);
  if (!weight) return 0.001 + 1e-6 * product(y);
  const padded = (count) => (count < 4 ? count : block * Math.ceil(count / block));
  const macs = product(y.with(1, padded(y[1]))) * product(weight.slice(1).with(0, padded(weight[1])));
  return 0.001 + 1e-6 * macs * (group > 1 ? 8 : 1);
}

/** Each gives the time of a whole model from its nodes. */
export const DEVICES = {
  plain: (nodes) => CALL_MS + sum(nodes.map((node) => nodeMs(node))),
  blocked: (block) => (nodes) => CALL_MS + sum(nodes.map((node) => nodeMs(node, block))),
  /** Weights cost by the byte, three times as much once they pass 8 MB. */
  cached(nodes) {
    const megabytes = sum(nodes.map(({ weight }) => (weight ? (4 * product(weight)) / 2 ** 20 : 0)));
    return (DEVICES.plain(nodes) + megabytes * (megabytes > 8 ? 3 : 1)) / 10;
  },
  /** Arithmetic, and the reading of weights, each of which can be slowed by its own factor. */
  streaming(nodes, { arithmetic = 1, memory = 1 } = {}) {
    const megabytes = sum(nodes.map(({ weight }) => (weight ? (4 * product(weight)) / 2 ** 20 : 0)));
    return (arithmetic * DEVICES.plain(nodes)) / 50 + (memory * megabytes) / 30;
  },
  /** Products work on 16 columns at a time, and each pass over the memory has a price of its own for each value. */
  modern(nodes) {
    const prices = {
      Softmax: 9,
      LayerNormalization: 5,
      InstanceNormalization: 4,
      Erf: 12,
      Transpose: 2,
      Resize: 6,
    };
    function work({ op, x, weight, y }) {
      if (op === 'MatMul') return (product(y.slice(0, -1)) * 16 * Math.ceil(y.at(-1) / 16) * x.at(-1)) / 20;
      if (op === 'MatMulInteger') return (product(y) * x.at(-1)) / 50;
      if (op === 'ConvTranspose') return (product(x) * product(weight.slice(1))) / 20 + 3 * product(y);
      if (weight) return (product(y) * product(weight.slice(1))) / 20;
      return op === 'Reshape' ? 0 : (prices[op] ?? 1) * product(op.startsWith('Reduce') ? x : y);
    }
    return CALL_MS + sum(nodes.map((node) => 0.001 + 1e-6 * work(node)));
  },
  /** The host queues a kernel every 0.03 ms, while the GPU works off the queue. Activations are fused. */
  gpu(nodes) {
    let [queued, finished] = [0, 0];
    for (const node of nodes.filter(
      ({ op }) => !['Reshape', 'Flatten', 'Clip', 'BatchNormalization'].includes(op),
    )) {
      queued += 0.03;
      finished = Math.max(finished, queued) + nodeMs(node) / 40;
    }
    return 0.5 + finished;
  },
};

export function trueMs(graph, device = DEVICES.plain, batch = 1) {
  return device(shapedNodes(runnableGraph(graph, batch)));
}

/** A target without a clock. `slowness` is asked once for each slice, with the slices so far and the true time. It gives a factor, or those that `device` takes. */
export function simulatedTarget(
  slowness: (slice: number, ms: number) => number | object = () => 1,
  device = DEVICES.plain,
) {
  const loaded = new Map();
  let [nextId, slices] = [0, 0];
  return {
    profile: loadProfile('cpu'),
    device: {
      cpu: 'Simulated',
      platform: 'none',
      runtime: 'simulator 1',
      node: '20',
      softwareAdapter: false,
    },
    loadedNames: [],
    loaded,
    async load(model) {
      this.loadedNames.push(model.name);
      const nodes = shapedNodes(model);
      loaded.set(nextId, { model, nodes, ms: device(nodes) });
      return nextId++;
    },
    time: async (ids) =>
      ids.map((id) => {
        const { ms, nodes } = loaded.get(id);
        const factor = slowness(slices++, ms);
        return { times: [typeof factor === 'number' ? factor * ms : device(nodes, factor)] };
      }),
    cpuFallback: async () => [],
    release: async (id) => void loaded.delete(id),
  };
}

export async function simulatedTable(graphs, target = simulatedTarget(), job = {}) {
  return (await extendTable(target, { graphs, save() {}, ...job }, ignoreProgress)).table;
}

/** A table for the images of `stripesFolder`. */
export async function stripesTableFile(side = 8, space = 'mbconv') {
  const path = scratch('table.json');
  writeTable(path, await simulatedTable([buildSpace(space, { input: [1, side, side], classes: 3 })]));
  return path;
}
