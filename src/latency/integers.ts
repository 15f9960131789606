/** Pieces of dynamically quantised models, for `--space common`. */
import { FLOAT, floatTensor, tensorProto } from '../onnx/proto.js';
import type { Sketched } from '../onnx/sketch.js';
import { product } from '../support/numbers.js';
import type { Draw } from './draw.js';

function zeros({ sketch }: Draw, ...shape: number[]): Sketched {
  return sketch.constant(tensorProto({ type: 'int8', shape, data: new Uint8Array(product(shape)) }));
}

/** A matrix product as ONNX Runtime's quantiser and Trimtab's write it, with a scale for each column or for all. */
export function dynamicProduct(draw: Draw, x: Sketched, features: number): Sketched {
  const { sketch } = draw;
  const [integers, step, zero] = sketch.split('DynamicQuantizeLinear', [x], [x.shape, [], []], {});
  const columns = draw.pick([[features], [features], []]);
  const scales = columns.length > 0 ? sketch.weight(features) : sketch.constant(floatTensor([], [0.01]));
  const steps = sketch.op('Mul', [step, scales], columns);
  const [activations, offset] = [integers, zero].map((value) => sketch.typed('uint8', value));
  const operands = [activations, zeros(draw, x.shape.at(-1)!, features), offset, zeros(draw, ...columns)];
  const sums = sketch.typed('int32', sketch.op('MatMulInteger', operands, x.shape.with(-1, features)));
  return sketch.op('Mul', [sketch.op('Cast', [sums], sums.shape, { to: FLOAT }), steps]);
}
