/** A small network of two dense convolutions, in the manner of LeNet. */
import { GraphBuilder, type Value } from '../graph/builder.js';
import type { Graph } from '../graph/ir.js';
import { convNorm, outputName, unchanged, type Problem } from './blocks.js';
import { denseHead } from './heads.js';

const WIDTHS = [8, 16];
const KERNEL = 5;
const HIDDEN = 64;

function halved(b: GraphBuilder, x: Value): Value {
  const window = x.shape.slice(2).map((size) => Math.min(2, size));
  const pads = [...window, ...window].fill(0);
  return b.op('MaxPool', [x], { kernel_shape: window, strides: window, pads });
}

export function lenet(problem: Problem): Graph {
  const { classes, dense } = problem;
  const b = new GraphBuilder('lenet');
  const input = b.input('input', problem.input);
  const features = WIDTHS.reduce((x, channels, index) => {
    const name = `conv${index + 1}`;
    const y = convNorm(b, name, x, { channels, kernel: KERNEL });
    return b.scope(name, () => halved(b, b.op('Relu', [y], {})));
  }, input);
  if (dense)
    return b.build({
      [outputName(problem)]: b.scope('head', () => denseHead(b, features, { input }, classes, unchanged)),
    });
  const hidden = b.scope('hidden', () =>
    b.op('Relu', [b.batchNorm(b.linear(b.op('Flatten', [features], {}), HIDDEN))], {}),
  );
  return b.build({ [outputName(problem)]: b.scope('classifier', () => b.linear(hidden, classes)) });
}
