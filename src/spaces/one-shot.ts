/**
 * One-Shot (Bender et al. 2018) with the concat aggregator of FiGS (section 3.3): a block's operators are joined
 * by concatenation and a 1x1 convolution, so that each can have a width of its own, or none.
 */
import type { GraphBuilder, Value } from '../graph/builder.js';
import type { Graph } from '../graph/ir.js';
import { range } from '../support/numbers.js';
import { classifier, convNormRelu6, reduction, scaleOf, unchanged, type Problem } from './blocks.js';

/** Gives the width of one more layer. */
type Width = () => number;
type Operator = (b: GraphBuilder, x: Value, width: Width) => Value;

interface Cell {
  channels: number;
  blocks: number;
}

function separablePair(kernel: number): Operator {
  return (b, input, width) =>
    ['first', 'second'].reduce((x, name) => {
      const [, channels] = x.shape;
      const filtered = b.scope(`${name}/depthwise`, () => b.conv(x, { channels, kernel, groups: channels }));
      return convNormRelu6(b, name, filtered, { channels: width() });
    }, input);
}

function strip(b: GraphBuilder, x: Value, channels: number, [height, width]: number[]): Value {
  return b.scope(`${height}x${width}`, () => {
    const filter = b.weight('filter', [channels, x.shape[1], height, width]);
    const pads = [height, width, height, width].map((side) => side >> 1);
    return b.relu6(
      b.batchNorm(b.op('Conv', [x, filter], { strides: [1, 1], pads, dilations: [1, 1], group: 1 })),
    );
  });
}

/** A pool has no channels of its own to gate, until a convolution follows it. */
function pooling(op: 'MaxPool' | 'AveragePool'): Operator {
  return (b, x, width) => convNormRelu6(b, 'project', b.pool(op, x, 3), { channels: width() });
}

const OPERATORS: Record<string, Operator> = {
  separable3: separablePair(3),
  separable5: separablePair(5),
  strips7: (b, x, width) =>
    x.shape.length === 3
      ? convNormRelu6(b, '7', x, { channels: width(), kernel: 7 })
      : strip(b, strip(b, x, width(), [1, 7]), width(), [7, 1]),
  max: pooling('MaxPool'),
  average: pooling('AveragePool'),
};

export const ONE_SHOT_OPERATORS = Object.keys(OPERATORS);

/** Stages of cells. Every operator runs in every step, so this has few blocks where the maps are large. */
const SMALL = {
  stem: 16,
  head: 256,
  stages: [[{ channels: 16, blocks: 2 }], [{ channels: 32, blocks: 3 }], [{ channels: 48, blocks: 3 }]],
};

/** Eight cells of four blocks, a base width of 64, and downsampling after every second cell (FiGS, appendix). */
const IMAGENET = {
  stem: 64,
  head: 1280,
  stages: [64, 128, 256, 512].map((channels) => range(2).map(() => ({ channels, blocks: 4 }))),
};

function joined(b: GraphBuilder, values: Value[]): Value {
  return values.length === 1 ? values[0] : b.op('Concat', values, {});
}

function block(b: GraphBuilder, inputs: Value[], width: Width): Value {
  const x = convNormRelu6(b, 'enter', joined(b, inputs), { channels: width() });
  const results = Object.entries(OPERATORS).map(([name, build]) => b.scope(name, () => build(b, x, width)));
  return convNormRelu6(b, 'merge', joined(b, results), { channels: width() });
}

/** Each block reads the cell's input and all blocks before it. The cell gives what all its blocks give. */
function cell(b: GraphBuilder, x: Value, { channels, blocks }: Cell, widen = unchanged): Value {
  const outputs: Value[] = [];
  for (const index of range(blocks))
    outputs.push(b.scope(`block${index + 1}`, () => block(b, [x, ...outputs], () => widen(channels))));
  return joined(b, outputs);
}

export function oneShot(problem: Problem): Graph {
  const scale = scaleOf(problem);
  const plan = scale === 'large' ? IMAGENET : SMALL;
  return classifier('one-shot', problem, plan, (b, stem) => {
    let x = scale === 'small' ? stem : reduction(b, stem, stem.shape[1]);
    let count = 0;
    for (const [stage, cells] of plan.stages.entries()) {
      if (stage > 0) x = b.scope(`stage${stage + 1}`, () => b.pool('AveragePool', x, 3, 2));
      for (const each of cells) x = b.scope(`cell${++count}`, () => cell(b, x, each, problem.widen));
    }
    return x;
  });
}
