/** Parts of YOLO's networks, as ONNX nodes. */
import { floatTensor } from '../../src/onnx/proto.js';
import { product } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { ints, node } from './onnx-models.js';

export function signed(...shape: number[]) {
  return floatTensor(shape, new Random('signed', shape.join()).floats(product(shape), -0.5, 0.5));
}

/** Joins slices of `x`, which start at a row and column such as `1,0`, to `phases`. */
export function phases(starts: string[], steps = [2, 2]) {
  return {
    nodes: [
      ...starts.map((_, at) => node(`Slice x start${at} ends axes steps > phase${at}`)),
      node(`Concat ${starts.map((_, at) => `phase${at}`).join(' ')} > phases`, { axis: 1 }),
    ],
    weights: {
      ...Object.fromEntries(starts.map((start, at) => [`start${at}`, ints(start.split(',').map(Number))])),
      ...{ ends: ints([2 ** 31 - 1, 2 ** 31 - 1]), axes: ints([2, 3]), steps: ints(steps) },
    },
  };
}
