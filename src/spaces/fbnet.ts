/**
 * FBNet (Wu et al. 2019) as FiGS searches it (section 3.3): a block is the sum of its operators, and gates take the
 * place of choices. Smaller expansions are left out, since gates can narrow the largest to any of them.
 */
import type { GraphBuilder, Value } from '../graph/builder.js';
import type { Graph } from '../graph/ir.js';
import {
  blocksOf,
  bottleneck,
  classifier,
  keepsShape,
  reduction,
  scaleOf,
  type Block,
  type Problem,
  type Widen,
} from './blocks.js';

const KERNELS = [3, 5];
const EXPANSION = 6;

export const FBNET_OPERATORS = KERNELS.map((kernel) => `k${kernel}e${EXPANSION}`);

/** Every operator runs in every step, so this has few blocks where the maps are large. */
const SMALL = {
  stem: 16,
  head: 256,
  stages: [
    { channels: 16, blocks: 1, stride: 1 },
    { channels: 32, blocks: 3, stride: 2 },
    { channels: 64, blocks: 3, stride: 2 },
  ],
};

const IMAGENET = {
  stem: 16,
  head: 1984,
  stages: [
    { channels: 16, blocks: 1, stride: 1 },
    { channels: 24, blocks: 4, stride: 2 },
    { channels: 32, blocks: 4, stride: 2 },
    { channels: 64, blocks: 4, stride: 2 },
    { channels: 112, blocks: 4, stride: 1 },
    { channels: 184, blocks: 4, stride: 2 },
    { channels: 352, blocks: 1, stride: 1 },
  ],
};

/** Each sum directly follows an operator's last layer, so that a runtime can fuse the two. */
function block(b: GraphBuilder, x: Value, shape: Pick<Block, 'channels' | 'stride'>, widen?: Widen): Value {
  let total = keepsShape(x, shape.channels, shape.stride) ? x : undefined;
  for (const [index, kernel] of KERNELS.entries()) {
    const y = b.scope(FBNET_OPERATORS[index], () =>
      bottleneck(b, x, { ...shape, kernel, expansion: EXPANSION }, widen),
    );
    total = total ? b.op('Add', [y, total], {}) : y;
  }
  return total!;
}

export function fbnet(problem: Problem): Graph {
  const scale = scaleOf(problem);
  const plan = scale === 'large' ? IMAGENET : SMALL;
  return classifier('fbnet', problem, plan, (b, stem) =>
    blocksOf(plan.stages, problem.widen).reduce(
      (x, shape, index) => b.scope(`block${index + 1}`, () => block(b, x, shape, problem.widen)),
      scale === 'medium' ? reduction(b, stem, stem.shape[1]) : stem,
    ),
  );
}
