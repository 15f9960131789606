import { expect, test } from 'vitest';
import { networkSchema } from '../../src/graph/ir.js';
import { countMacs, inferShapes } from '../../src/graph/shapes.js';
import { valuesOf } from '../../src/graph/values.js';
import { spaceKernelsOf } from '../../src/latency/kernels.js';
import { spelled } from '../../src/onnx/spelled.js';
import { buildArchitecture, buildSpace } from '../../src/spaces/registry.js';

test.each(['lenet', 'reference-28'])(
  '%s, spelled, is a valid network with the same shapes and MACs',
  (name) => {
    const graph = buildArchitecture(name);
    const network = spelled(graph, 3);
    const [before, after] = [graph, network].map(inferShapes);
    for (const output of graph.nodes.flatMap(({ outputs }) => outputs)) {
      expect(after(output)).toEqual(before(output).with(0, 3));
      expect(valuesOf(network).get(output)).toEqual({
        type: 'float32',
        shape: after(output),
        kind: 'computed',
      });
    }
    expect(countMacs(network)).toBe(3 * countMacs(graph));
    expect(spelled(network)).toBe(network);
  },
);

test('a candidate is spelled as a network of its own, which takes what it reads as inputs', () => {
  const kernels = spaceKernelsOf(buildSpace('mbconv')).options.flat(2);
  expect(kernels.length).toBeGreaterThan(0);
  for (const { network, main, values } of kernels)
    expect(inferShapes(network)(main)).toEqual(values.get(main).shape);
});

test('a stored architecture cannot hold spelled nodes', () => {
  const graph = buildArchitecture('lenet');
  expect(networkSchema.safeParse(graph).success).toBe(true);
  expect(networkSchema.safeParse({ ...graph, nodes: spelled(graph).nodes }).success).toBe(false);
});
