/**
 * The spaces for images of 28 to 64 px: the stages of `reference-28`, one block deeper each.
 *
 * `mobilenet` has inverted bottlenecks alone. `mbconv` adds dense convolutions, which have more MACs but often take
 * less time. Unlike candidates would hand the next layer unlike features, and its supernet would hardly learn. So
 * each of its choices either adds a branch to its input, or runs one shared filter in one of two ways.
 */
import type { GraphBuilder, Value } from '../graph/builder.js';
import type { Decision, Graph } from '../graph/ir.js';
import {
  blocksOf,
  classifier,
  convNorm,
  convNormRelu6,
  halved,
  invertedBottlenecks,
  searchableStages,
  unchanged,
  type Problem,
  type Widen,
} from './blocks.js';

const STAGES = [
  { channels: 24, blocks: 3, stride: 1 },
  { channels: 40, blocks: 3, stride: 2 },
  { channels: 80, blocks: 3, stride: 2 },
];
const HEAD = 256;
const FUSED_EXPANSION = 2;
/** The block of MobileNetV2. */
export const PLAIN_OPTION = 'k3e6';

/** Halves the map: by the stride of a 3x3 convolution, or by pooling after it, for four times its MACs. */
function halvingChoice(b: GraphBuilder, label: string, x: Value, channels: number): Value {
  const [filter, norm] = b.scope(
    label,
    () => [b.filter(x, { channels, kernel: 3 }), b.normWeights(channels)] as const,
  );
  const filtered = (stride: number): Value =>
    b.relu6(b.batchNorm(b.conv(x, { channels, kernel: 3, stride }, filter), norm));
  return b.choice(label, { strided: () => filtered(2), pooled: () => halved(b, filtered(1)) });
}

function residualChoice(b: GraphBuilder, label: string, x: Value, widen: Widen): Value {
  const channels = x.shape[1];
  const added = (branch: Value): Value => b.op('Add', [branch, x], {});
  return b.choice(label, {
    ...invertedBottlenecks(b, x, { channels, stride: 1 }, widen),
    fused() {
      const expanded = convNormRelu6(b, 'expand', x, {
        channels: widen(FUSED_EXPANSION * channels, true),
        kernel: 3,
      });
      return added(convNorm(b, 'project', expanded, { channels }));
    },
    dense: () => added(convNormRelu6(b, 'dense', x, { channels, kernel: 3 })),
    // The small change that lets a budget be used up without giving up a dearer choice.
    pointwise: () => added(convNormRelu6(b, 'pointwise', x, { channels })),
    skip: () => x,
  });
}

export function mbconvSpace(problem: Problem): Graph {
  const { widen = unchanged } = problem;
  const blocks = blocksOf(STAGES, widen);
  const body = (b: GraphBuilder, stem: Value): Value =>
    blocks.reduce((x, { channels, stride }, index) => {
      const label = `block${index + 1}`;
      return stride === 1 ? residualChoice(b, label, x, widen) : halvingChoice(b, label, x, channels);
    }, stem);
  return classifier(
    'mbconv',
    problem,
    { stem: (b, input) => halvingChoice(b, 'stem', input, blocks[0].channels), head: HEAD },
    body,
  );
}

export function plainMbconvOption({ options }: Decision): string {
  return options.includes(PLAIN_OPTION) ? PLAIN_OPTION : 'strided';
}

export function mobilenetSpace(problem: Problem): Graph {
  return classifier('mobilenet', problem, { stem: 16, head: HEAD }, (b, x) =>
    searchableStages(b, x, STAGES, problem.widen),
  );
}
