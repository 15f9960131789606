import { GraphBuilder } from '../../src/graph/builder.js';
import { range, sum } from '../../src/support/numbers.js';

/** A chain of choices that differ only in their names: `block2/1/Relu` is option 1 of decision 2. */
export function spaceOfChoices(decisions, options) {
  const b = new GraphBuilder('choices');
  const y = range(decisions).reduce(
    (x, decision) =>
      b.choice(
        `block${decision}`,
        Object.fromEntries(range(options).map((option) => [option, () => b.op('Relu', [x], {})])),
      ),
    b.input('input', [1]),
  );
  return b.build({ y });
}

/** A time that is given outright for each option. `exact` reads the names of `spaceOfChoices`. */
export function costOfPaths({ fixed, options }) {
  return {
    unit: 'ms',
    fixed,
    terms: options.flatMap((row, decision) =>
      row.map((ms, option) => ({ output: '', path: { decision, option }, groups: [], at: () => ms })),
    ),
    exact: ({ nodes }) =>
      fixed + sum(nodes.map(({ name }, decision) => options[decision][name.split('/')[1]])),
  };
}

/** A small residual classifier for the images of `stripesFolder`. */
export function residualNetwork({ side = 8, classes = 3, width = 24 } = {}) {
  const b = new GraphBuilder('residual');
  const layer = (name, x, options) => b.scope(name, () => b.batchNorm(b.conv(x, options)));
  const relu = (x) => b.op('Relu', [x], {});
  const stem = relu(
    layer('stem', b.input('input', [1, side, side]), { channels: width, kernel: 3, stride: 2 }),
  );
  const wide = relu(layer('expand', stem, { channels: 2 * width }));
  const filtered = relu(layer('depthwise', wide, { channels: 2 * width, kernel: 3, groups: 2 * width }));
  const joined = b.op('Add', [layer('project', filtered, { channels: width }), stem], {});
  const head = relu(layer('head', joined, { channels: 2 * width, kernel: 3 }));
  return b.build({ logits: b.linear(b.op('Flatten', [b.op('GlobalAveragePool', [head], {})], {}), classes) });
}
