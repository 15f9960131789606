import { GraphBuilder } from '../../src/graph/builder.js';
import { initialWeights } from '../../src/graph/weights.js';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { folderOf, painted } from './data.js';

/** Three stages of two residual blocks, at 64 px. Its random filters tell stripes apart well enough. */
export function residualModel(side = 64, widths = [8, 16, 32]) {
  const b = new GraphBuilder('residual');
  const layer = (x, name, width, stride) =>
    b.scope(name, () => {
      const weights = [
        b.weight(`${name}.weight`, [width, x.shape[1], 3, 3]),
        b.weight(`${name}.bias`, [width]),
      ];
      return b.op('Conv', [x, ...weights], {
        strides: [stride, stride],
        pads: [1, 1, 1, 1],
        dilations: [1, 1],
        group: 1,
      });
    });
  const relu = (x, name) => b.scope(name, () => b.op('Relu', [x], {}));
  let x = relu(layer(b.input('image', [3, side, side]), 'stem', 8, 2), 'stem');
  for (const [stage, width] of widths.entries()) {
    x = relu(layer(x, `down${stage}`, width, 2), `down${stage}`);
    for (const name of range(2).map((block) => `block${stage}${block}`)) {
      const branch = layer(relu(layer(x, `${name}a`, width, 1), `${name}a`), `${name}b`, width, 1);
      x = relu(b.op('Add', [x, branch], {}), name);
    }
  }
  const features = b.op('Flatten', [b.op('GlobalAveragePool', [x], {})], {});
  const graph = b.build({
    logits: b.op('Gemm', [features, b.weight('fc.weight', [7, widths.at(-1)]), b.weight('fc.bias', [7])], {}),
  });
  return { graph, weights: initialWeights(graph, 1) };
}

/** Broad stripes of three directions under noise, in colour, as image files of mixed sizes. */
export async function stripedPhotos(each = 40) {
  const [random, files] = [new Random('striped photos'), {}];
  for (const [name, [down, across]] of Object.entries({
    flat: [1, 0],
    slanted: [0.7, 0.7],
    upright: [0, 1],
  })) {
    for (const index of range(each)) {
      const phase = 6 * random.uniform();
      const colourAt = (x, y) =>
        range(3).map(() => 100 + 70 * Math.sin(0.45 * (down * y + across * x) + phase) + random.below(50));
      files[`${name}/${index}.png`] = await painted(70 + (index % 9), 72, colourAt)
        .png()
        .toBuffer();
    }
  }
  return folderOf({}, files);
}
