/** Made-up networks of three styles and many sizes, on which predictions for models of no space are calibrated. */
import type { GraphBuilder, Value } from '../graph/builder.js';
import { deriveGraph } from '../graph/derive.js';
import type { Network } from '../graph/ir.js';
import { range } from '../support/numbers.js';
import { classifier, mbconv } from './blocks.js';

type Block = (b: GraphBuilder, x: Value) => Value;

const relu = (b: GraphBuilder, x: Value): Value => b.op('Relu', [x], {});

function residual(layers: (channels: number) => [channels: number, kernel: number][]): Block {
  return (b, x) => {
    const y = layers(x.shape[1]).reduce(
      (value, [channels, kernel], index) => b.conv(index > 0 ? relu(b, value) : value, { channels, kernel }),
      x,
    );
    return relu(b, b.op('Add', [y, x], {}));
  };
}

/** Each with its width, as a multiple of the size's. */
const STYLES: Record<string, [Block, number]> = {
  inverted: [(b, x) => mbconv(b, x, { channels: x.shape[1], kernel: 5, expansion: 5, stride: 1 }), 1],
  plain: [
    residual((width) => [
      [width, 3],
      [width, 3],
    ]),
    1,
  ],
  bottleneck: [
    residual((width) => [
      [width / 4, 1],
      [width / 4, 3],
      [width, 1],
    ]),
    4,
  ],
};

/** The side of the image, and the width of the first of three stages. */
export const YARDSTICK_SIZES = [
  { side: 24, width: 16 },
  { side: 72, width: 32 },
  { side: 48, width: 80 },
];

/** One network of each style, with `depth` blocks in a stage. Those of one size have the same kernels. */
export function yardsticks({ side, width }: (typeof YARDSTICK_SIZES)[number], depth: number): Network[] {
  return Object.entries(STYLES).map(([style, [block, factor]]) => {
    const name = `a ${style} network of ${side} px and depth ${depth}`;
    const widths = { stem: factor * width, head: 8 * width };
    const graph = classifier(name, { input: [3, side, side], classes: 100 }, widths, (b, stem) =>
      range(3).reduce((x, stage) => {
        const entry = stage === 0 ? x : b.conv(x, { channels: 2 * x.shape[1], stride: 2 });
        return range(depth).reduce((y) => block(b, y), entry);
      }, stem),
    );
    return deriveGraph(graph);
  });
}
