import type { BuiltinBackend } from '../builtin/backend.js';
import type { Finish } from './kernel.js';
import { MOST_PARTS, summing } from './matmul.js';
import { windowOf, type Geometry } from './window.js';

function rowCost(g: Geometry): number {
  return 2 * g.outWidth * g.filterHeight * g.filterWidth * g.inChannels;
}

export function convolve(backend: BuiltinBackend, g: Geometry, operands: number[], finish: Finish): void {
  backend.run('depthwise', g.batchSize * g.outHeight, rowCost(g), ...windowOf(g), ...operands, ...finish);
}

export function filterGradient(backend: BuiltinBackend, g: Geometry, [x, dy, out]: number[]): void {
  const rows = g.batchSize * g.outHeight;
  const partRows = Math.ceil(rows / MOST_PARTS);
  const count = Math.ceil(rows / partRows);
  summing(backend, out, [count, g.filterHeight * g.filterWidth, g.inChannels], (parts) =>
    backend.run(
      'depthwiseFilterGradient',
      count,
      partRows * rowCost(g),
      ...windowOf(g),
      x,
      dy,
      parts,
      partRows,
    ),
  );
}

export function inputGradient(backend: BuiltinBackend, g: Geometry, operands: number[]): void {
  backend.run('depthwiseInputGradient', g.batchSize * g.inHeight, rowCost(g), ...windowOf(g), ...operands);
}
