/** What each op does with channels, and so which of them must be cut together. */
import type { Attributes, Op, OpNode, Shape } from './ir.js';

export type ChannelRule =
  /** Makes new channels from all of its input's, within each of `groups` equal parts. */
  | { kind: 'mixes'; groups: number }
  /** Channel c of the result comes from channel c of every input. */
  | { kind: 'keeps' }
  /** Each channel of the input gives a run of channels. */
  | { kind: 'spreads' }
  /** The channels of the inputs follow one another. */
  | { kind: 'stacks' }
  /** Needs every channel in its place. `how` completes a sentence that begins with the node. */
  | { kind: 'blocks'; how: string };

const keeps = (): ChannelRule => ({ kind: 'keeps' });

function blocksIf(touchesChannels: boolean, how: string): ChannelRule {
  return touchesChannels ? { kind: 'blocks', how } : keeps();
}

const RULES: { [O in Op]: (attributes: Attributes<O>, inputs: Shape[]) => ChannelRule } = {
  // A single group that reads a single channel is dense: each of its outputs can go alone.
  Conv: ({ group }, [, filter]) =>
    group > 1 && filter[1] === 1 ? { kind: 'spreads' } : { kind: 'mixes', groups: group },
  XD: () => ({ kind: 'blocks', how: 'has learned its operation for all of them' }),
  Gemm: () => ({ kind: 'mixes', groups: 1 }),
  MatMul: keeps,
  BatchNormalization: keeps,
  Relu: keeps,
  Clip: keeps,
  Sigmoid: keeps,
  HardSigmoid: keeps,
  HardSwish: keeps,
  LeakyRelu: keeps,
  Tanh: keeps,
  Erf: keeps,
  Add: keeps,
  Sub: keeps,
  Mul: keeps,
  Div: keeps,
  PRelu: keeps,
  Softmax: ({ axis }) => blocksIf(axis === 1, 'normalises across them'),
  LogSoftmax: ({ axis }) => blocksIf(axis === 1, 'normalises across them'),
  Concat: ({ axis = 1 }) => (axis === 1 ? { kind: 'stacks' } : keeps()),
  MaxPool: keeps,
  AveragePool: keeps,
  GlobalAveragePool: keeps,
  Flatten: () => ({ kind: 'spreads' }),
  Reshape: ({ shape }) => blocksIf(shape[1] !== 0, 'regroups them'),
  Transpose: ({ perm }) => blocksIf(perm[1] !== 1, 'moves them to another axis'),
  Slice: ({ axis }) => blocksIf(axis === 1, 'picks them by position'),
  Pad: keeps,
  Resize: keeps,
};

/** `inputs` are the shapes before any cut: a cut can make a grouped convolution look depthwise. */
export function channelRule<O extends Op>(node: OpNode<O>, inputs: Shape[]): ChannelRule {
  return RULES[node.op](node.attributes, inputs);
}
