/** A search adds up the times of candidates, which holds only if no kernel depends on what a choice picks. */
import { assign, deriveGraph, randomAssignment } from '../graph/derive.js';
import type { Graph } from '../graph/ir.js';
import type { Space } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { range } from '../support/numbers.js';
import { Random } from '../support/random.js';
import { allKernelsOf, kernelsOf } from './kernels.js';

const RANDOM_ARCHITECTURES = 8;

/** Tries every candidate of a user's space once, and some random neighbours. */
export function checkSeams(space: Space, supernet: Graph): void {
  if (!space.widest || supernet.decisions.length === 0) return;
  const known = new Set(allKernelsOf(supernet).map(({ key }) => key));
  const random = new Random('seams');
  const assignments = [
    ...range(Math.max(...supernet.decisions.map(({ options }) => options.length))).map((option) =>
      assign(supernet, (_, options) => option % options.length),
    ),
    ...range(RANDOM_ARCHITECTURES).map(() => randomAssignment(supernet, random)),
  ];
  for (const assignment of assignments) {
    const stray = kernelsOf(deriveGraph(supernet, assignment)).find(({ key }) => !known.has(key));
    if (!stray) continue;
    const [first, last] = [stray.head, stray.nodes.at(-1)!].map(({ outputs }) => `"${outputs[0]}"`);
    throw new InputError(
      `In the space ${supernet.name}, the time of ${first === last ? first : `${first} to ${last}`} depends on the other side of a choice. ` +
        'Keep each add, with the layers that it sums, inside the candidates, and follow squeezeExcite and grouped convolutions with a conv there.',
    );
  }
}
