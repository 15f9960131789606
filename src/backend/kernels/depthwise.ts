import { roundUp, VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import type { KernelName } from '../builtin/job.js';
import type { Finish } from './kernel.js';
import { MOST_PARTS } from './matmul.js';
import { windowOf, type Geometry } from './window.js';

/** The values that a `Line` of `kernels/depthwise.c` takes. */
const LINE_VALUES = 44;

/** An item is so many rows. */
function run(
  backend: BuiltinBackend,
  kernel: KernelName,
  g: Geometry,
  [items, rows]: number[],
  args: number[],
): void {
  const taps = g.filterHeight * g.filterWidth;
  backend.withRoom(2 * roundUp(g.inChannels) + taps * LINE_VALUES, (room) =>
    backend.run(kernel, items, 2 * rows * g.outWidth * taps * g.inChannels, ...windowOf(g), ...args, ...room),
  );
}

export function convolve(backend: BuiltinBackend, g: Geometry, operands: number[], finish: Finish): void {
  run(backend, 'depthwise', g, [g.batchSize * g.outHeight, 1], [...operands, ...finish]);
}

export function filterGradient(backend: BuiltinBackend, g: Geometry, [x, dy, out]: number[]): void {
  const [rows, taps, padded] = [
    g.batchSize * g.outHeight,
    g.filterHeight * g.filterWidth,
    roundUp(g.inChannels),
  ];
  const partRows = Math.ceil(rows / MOST_PARTS);
  const count = Math.ceil(rows / partRows);
  backend.withScratch(count * taps * padded, (parts) => {
    run(backend, 'depthwiseFilterGradient', g, [count, partRows], [x, dy, parts, partRows]);
    backend.run(
      'sumParts',
      taps,
      count * padded * VALUE_COST,
      parts,
      out,
      count,
      taps * padded,
      padded,
      g.inChannels,
    );
  });
}

export function inputGradient(backend: BuiltinBackend, g: Geometry, operands: number[]): void {
  run(backend, 'depthwiseInputGradient', g, [g.batchSize * g.inHeight, 1], operands);
}
