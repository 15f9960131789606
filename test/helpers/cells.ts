import { assign } from '../../src/graph/derive.js';
import { cellSpace } from '../../src/spaces/cell.js';
import { range } from '../../src/support/numbers.js';

export const CELL_PROBLEM = { input: [1, 8, 8], classes: 3 };

export function smallCells(operations, nodes, cells, problem = CELL_PROBLEM) {
  return cellSpace('small', problem, operations, { nodes, cells, channels: 8, halvings: 0, head: 16 });
}

/** The options of every architecture of a space. */
export function everyArchitecture({ decisions }) {
  return decisions.reduce(
    (all, { options }) => all.flatMap((start) => range(options.length).map((option) => [...start, option])),
    [[]],
  );
}

/** Uniform draws seldom have chains of identities or a cell that nothing reads, so two in three lean to those. */
export function unusualAssignment(space, random) {
  const [identities, earlier] = [random.below(3) / 2.5, random.below(3) / 2.2];
  return assign(space, (_, options) =>
    random.uniform() < (options[0] === 'identity' ? identities : earlier) ? 0 : random.below(options.length),
  );
}
