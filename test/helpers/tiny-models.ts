/** Small models, written node by node, whose results can be worked out by hand. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onnx } from '../../src/onnx/proto.js';
import { scratch } from './files.js';

const { FLOAT, INT64, BOOL } = onnx.TensorProto.DataType;

function typed(name, elemType, shape) {
  return {
    name,
    type: { tensorType: { elemType, shape: { dim: shape.map((dimValue) => ({ dimValue })) } } },
  };
}

function node(opType, input, output, rest = {}) {
  return { opType, input, output: [output], ...rest };
}

function runnable(name, inputs, { output = ['y'], ...graph }) {
  const input = inputs.map(({ name, type, shape }) => typed(name, type === 'int64' ? INT64 : FLOAT, shape));
  const source = onnx.ModelProto.encode({
    irVersion: 7,
    opsetImport: [{ version: 13 }],
    graph: { name, input, output: output.map((name) => ({ name })), ...graph },
  }).finish();
  return { name, source, bytes: source.length, inputs };
}

function integers(name, values, shape = [values.length]) {
  return { name, type: 'int64', shape, data: new Uint8Array(BigInt64Array.from(values, BigInt).buffer) };
}

/** The file of a model, in which its integer inputs have become weights. */
export function stored({ source, inputs }) {
  const model = onnx.ModelProto.decode(source);
  for (const { name, shape, data } of inputs.filter(({ data }) => data))
    model.graph.initializer.push({ name, dataType: INT64, dims: shape, rawData: data });
  return onnx.ModelProto.encode(model).finish();
}

const matrix = { name: 'x', type: 'float32', shape: [2, 2] };

export const relu = runnable('relu', [matrix], { node: [node('Relu', ['x'], 'y')] });

export const imaginary = runnable('odd.onnx', [matrix], { node: [node('Imaginary', ['x'], 'y')] });

/** y = det(x · diag(2, 3)), with the weights in a file, and a sequence as a second output. No GPU has Det. */
export function awkward() {
  const folder = scratch('model');
  mkdirSync(join(folder, 'sub folder'), { recursive: true });
  writeFileSync(join(folder, 'sub folder/w.bin'), Float32Array.of(2, 0, 0, 3));
  const externalData = [{ key: 'location', value: 'sub folder/w.bin' }];
  const model = runnable('awkward', [matrix], {
    node: [
      node('MatMul', ['x', 'w'], 'product'),
      node('Det', ['product'], 'y', { name: 'the (determinant)' }),
      node('SequenceConstruct', ['product'], 'list', { name: 'list' }),
    ],
    initializer: [{ name: 'w', dataType: FLOAT, dims: [2, 2], dataLocation: 1, externalData }],
    output: ['list', 'y'],
  });
  return { ...model, externalData: { folder, files: ['sub folder/w.bin'] } };
}

/** Loops for centuries. */
export const endless = runnable('endless', [integers('count', [2 ** 62], []), matrix], {
  node: [
    node('Loop', ['count', '', 'x'], 'y', {
      attribute: [
        {
          name: 'body',
          type: onnx.AttributeProto.AttributeType.GRAPH,
          g: {
            name: 'body',
            node: [node('Identity', ['go'], 'goOn'), node('Neg', ['value'], 'next')],
            input: [typed('step', INT64, []), typed('go', BOOL, []), typed('value', FLOAT, [2, 2])],
            output: [typed('goOn', BOOL, []), typed('next', FLOAT, [2, 2])],
          },
        },
      ],
    }),
  ],
});

/** Asks for all but one MiB of WebAssembly's 4 GiB. */
export const greedy = runnable('greedy', [integers('shape', [2 ** 30 - 2 ** 18])], {
  node: [node('ConstantOfShape', ['shape'], 'y')],
});
