import { opMacs } from '../../src/graph/ops.js';
import { inferShapes } from '../../src/graph/shapes.js';
import { extendTable } from '../../src/latency/profiler.js';
import { writeTable } from '../../src/latency/table.js';
import { onnx } from '../../src/onnx/proto.js';
import { decodeOnnx } from '../../src/onnx/read.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { product, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { scratch } from './files.js';

export const CALL_MS = 0.05;

/** Depthwise layers are 8 times as dear as their MACs suggest, so MACs alone predict this device badly. */
export function nodeMs(node, shapeOf) {
  const output = shapeOf(node.outputs[0]);
  const macs = opMacs(node, node.inputs.map(shapeOf), output);
  if (node.op === 'BatchNormalization') return 0;
  return 0.001 + 1e-6 * macs * (node.attributes.group > 1 ? 8 : 1) + (macs > 0 ? 0 : 1e-6 * product(output));
}

export function trueMs(graph) {
  const shapeOf = inferShapes(graph);
  return CALL_MS + sum(graph.nodes.map((node) => nodeMs(node, shapeOf)));
}

/** A target without a clock. `slowness` is asked once for each slice, with the slices so far and the true time. */
export function simulatedTarget(slowness: (slice: number, ms: number) => number = () => 1) {
  const latencies = new Map<number, number>();
  let [nextId, slices] = [0, 0];
  return {
    profile: loadProfile('cpu'),
    device: { cpu: 'Simulated', platform: 'none', runtime: 'simulator 1', node: '20' },
    loadedNames: [],
    async load({ name, source }) {
      this.loadedNames.push(name);
      latencies.set(
        nextId,
        trueMs(decodeOnnx({ path: name, bytes: source, graph: onnx.ModelProto.decode(source).graph }).graph),
      );
      return nextId++;
    },
    time: async (ids) => ids.map((id) => [latencies.get(id) * slowness(slices++, latencies.get(id))]),
    release: async (id) => void latencies.delete(id),
  };
}

export function simulatedTable(graphs, target = simulatedTarget()) {
  return extendTable(target, { graphs, save() {} }, ignoreProgress);
}

/** A table of mbconv for the images of `stripesFolder`. */
export async function stripesTableFile(side = 8) {
  const path = scratch('table.json');
  writeTable(path, await simulatedTable([buildSpace('mbconv', { input: [1, side, side], classes: 3 })]));
  return path;
}
