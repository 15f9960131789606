import { channelsOf, type Masks } from '../graph/channels.js';
import { assign, deriveGraph, randomAssignment } from '../graph/derive.js';
import type { Assignment, Decision, Graph, Network } from '../graph/ir.js';
import { randomMasks } from '../graph/random-masks.js';
import { InputError } from '../support/errors.js';
import { clamp, range } from '../support/numbers.js';
import type { Random } from '../support/random.js';
import { suggestion } from '../support/suggest.js';
import { autoencoder, plainAutoencoderOption } from './autoencoder.js';
import { classifier, mbconv, searchableStages, type Problem, type Widen } from './blocks.js';
import { ccnn } from './ccnn.js';
import { CELL_OPERATIONS, cellSpace, PDAS_OPERATIONS, plainCellOption } from './cell.js';
import { fbnet, FBNET_OPERATORS } from './fbnet.js';
import { lenet } from './lenet.js';
import { mbconvSpace, mobilenetSpace, PLAIN_OPTION, plainMbconvOption } from './mbconv.js';
import { ONE_SHOT_OPERATORS, oneShot } from './one-shot.js';
import { plainScalableOption, scalable, SCALABLE_RECIPE } from './scalable.js';

export interface Space {
  defaults: Problem;
  build(problem: Problem): Graph;
  /** What it does with labelled examples unless `--task` says otherwise, if that is not to classify them. */
  task?: 'inpainting';
  /** The strategy that searches it unless `--strategy` says otherwise, if that is not the usual one. */
  strategy?: string;
  /** The defaults of its search, where those are not the usual ones. */
  recipe?: typeof SCALABLE_RECIPE;
  /** Where operators run side by side and gates select among them: their scopes, the plainest first. */
  operators?: string[];
  /** The option that each decision takes in the plain member, where that is not the block of MobileNetV2. */
  plainOption?: (decision: Decision) => string;
  /**
   * Of a user's space, whose `build` cannot follow `widen`, since nobody has said which widths must stay equal: the
   * same supernet, this many times as wide. Other widths are cut from that.
   */
  widest?(problem: Problem): { graph: Graph; multiplier: number };
}

/** A built-in space by its name, or any space that has been loaded. */
export type SpaceSource = string | Space;

/** At its usual widths, the plain member could not use most budgets. */
export const WIDEST_MULTIPLIER = 2;

export const SMALL_PROBLEM: Problem = { input: [1, 28, 28], classes: 10 };
/** Of the widths of a random member. Narrower steps would mostly give widths that no runtime has fast kernels for. */
const USUAL_WIDTH_STEP = 4;

const SPACES: Record<string, Space> = {
  scalable: {
    defaults: SMALL_PROBLEM,
    build: scalable,
    plainOption: plainScalableOption,
    recipe: SCALABLE_RECIPE,
  },
  mbconv: { defaults: SMALL_PROBLEM, build: mbconvSpace, plainOption: plainMbconvOption },
  mobilenet: { defaults: SMALL_PROBLEM, build: mobilenetSpace },
  /** The ImageNet space of ProxylessNAS: a fixed first block, then 21 choices. */
  proxyless: {
    defaults: { input: [3, 224, 224], classes: 1000 },
    build: (problem) =>
      classifier('proxyless', problem, { stem: 32, head: 1280 }, (b, x) => {
        const first = b.scope('block0', () =>
          mbconv(b, x, { channels: problem.widen?.(16) ?? 16, kernel: 3, expansion: 1, stride: 1 }),
        );
        return searchableStages(
          b,
          first,
          [
            { channels: 24, blocks: 4, stride: 2 },
            { channels: 40, blocks: 4, stride: 2 },
            { channels: 80, blocks: 4, stride: 2 },
            { channels: 96, blocks: 4, stride: 1 },
            { channels: 192, blocks: 4, stride: 2 },
            { channels: 320, blocks: 1, stride: 1 },
          ],
          problem.widen,
        );
      }),
  },
  'one-shot': { defaults: SMALL_PROBLEM, build: oneShot, operators: ONE_SHOT_OPERATORS },
  fbnet: { defaults: SMALL_PROBLEM, build: fbnet, operators: FBNET_OPERATORS },
  cell: {
    defaults: SMALL_PROBLEM,
    build: (problem) => cellSpace('cell', problem, CELL_OPERATIONS),
    plainOption: plainCellOption,
  },
  'pdas-cell': {
    defaults: SMALL_PROBLEM,
    build: (problem) => cellSpace('pdas-cell', problem, PDAS_OPERATIONS),
    plainOption: plainCellOption,
  },
  autoencoder: {
    defaults: { ...SMALL_PROBLEM, classes: 1, dense: true },
    build: autoencoder,
    task: 'inpainting',
    plainOption: plainAutoencoderOption,
  },
  ccnn: { defaults: SMALL_PROBLEM, build: ccnn, strategy: 'dnarch' },
};

/** Channels, kernel, expansion, stride. */
const REFERENCE_BLOCKS = [
  [24, 3, 3, 1],
  [24, 5, 3, 1],
  [40, 5, 6, 2],
  [40, 3, 3, 1],
  [80, 7, 6, 2],
  [80, 3, 3, 1],
];

const ARCHITECTURES: Record<string, Space> = {
  'reference-28': {
    defaults: SMALL_PROBLEM,
    build: (problem) =>
      classifier('reference-28', problem, { stem: 16, head: 256 }, (b, stem) =>
        REFERENCE_BLOCKS.reduce(
          (x, [channels, kernel, expansion, stride], index) =>
            b.scope(`block${index + 1}`, () => mbconv(b, x, { channels, kernel, expansion, stride })),
          stem,
        ),
      ),
  },
  lenet: { defaults: SMALL_PROBLEM, build: lenet },
};

export const SPACE_NAMES = Object.keys(SPACES);
export const ARCHITECTURE_NAMES = Object.keys(ARCHITECTURES);

/** The default of release 0.1, and still wherever `scalable` does not serve. */
export const FORMER_SPACE = 'mbconv';

/** A smaller resolution suits images, with one answer for each. */
export function usualSpace({ input = SMALL_PROBLEM.input, dense }: Partial<Problem>): string {
  return input.length === 3 && !dense ? 'scalable' : FORMER_SPACE;
}

function lookUp(kind: string, registry: Record<string, Space>, name: string): Space {
  if (Object.hasOwn(registry, name)) return registry[name];
  throw new InputError(`Unknown ${kind} "${name}". ${suggestion(name, Object.keys(registry))}`);
}

export function spaceOf(source: SpaceSource): Space {
  return typeof source === 'string' ? lookUp('space', SPACES, source) : source;
}

function completed({ defaults, task }: Space, given: Partial<Problem>): Problem {
  const input = given.input ?? defaults.input;
  return {
    ...given,
    input,
    classes: given.classes ?? (task === 'inpainting' ? input[0] : defaults.classes),
    dense: given.dense ?? defaults.dense,
  };
}

export function buildSpace(source: SpaceSource, problem: Partial<Problem> = {}): Graph {
  const space = spaceOf(source);
  return space.build(completed(space, problem));
}

export function buildArchitecture(name: string, problem: Partial<Problem> = {}): Network {
  return deriveGraph(buildSpace(lookUp('architecture', ARCHITECTURES, name), problem));
}

/** The supernet that a width multiplier is cut from. */
export function widestSpace(source: SpaceSource, problem: Partial<Problem>): Graph {
  const space = spaceOf(source);
  const widen: Widen = (channels, isExpanded) => (isExpanded ? 1 : WIDEST_MULTIPLIER) * channels;
  return space.widest?.(completed(space, problem)).graph ?? buildSpace(space, { ...problem, widen });
}

/** Each width becomes a multiple of `step` near a share of its usual value: by default, from 0.4 to 1.25 of it. */
export function randomWidths(
  random: Random,
  step: number,
  drawShare = (source: Random): number => 0.4 + 0.85 * source.uniform(),
): Widen {
  return (channels) => step * Math.max(1, Math.round((channels * drawShare(random)) / step));
}

/** Masks that give each group of a supernet the width that `widen` makes of its usual one. */
function widthMasks(graph: Graph, multiplier: number, widen: Widen): Masks {
  return channelsOf(graph).groups.map(({ size }) => range(clamp(widen(size / multiplier), 1, size)));
}

/** Draws each choice; or, in a space without any, a subset of its operators and widths in multiples of `step`. */
export function randomArchitecture(
  source: SpaceSource,
  problem: Partial<Problem>,
  random: Random,
  step = USUAL_WIDTH_STEP,
): { space: Graph; assignment: Assignment; network: Network } {
  const definition = spaceOf(source);
  const space = buildSpace(definition, problem);
  const assignment = randomAssignment(space, random);
  const hasChoices = space.decisions.length > 0;
  if (hasChoices && problem.widen && definition.widest) {
    const { graph, multiplier } = definition.widest(completed(definition, problem));
    return {
      space,
      assignment,
      network: deriveGraph(graph, assignment, widthMasks(graph, multiplier, problem.widen)),
    };
  }
  const masks = hasChoices ? undefined : randomMasks(space, assignment, random, step);
  return { space, assignment, network: deriveGraph(space, assignment, masks) };
}

export interface PlainMember {
  assignment: Assignment;
  /** The names of all nodes and weights of the operators to close start with one of these. Each ends in `/`. */
  closed: string[];
}

/** In a user's space, it is the first candidate of each choice that computes something. */
function firstWorking({ nodes }: Graph): Assignment {
  const choices = nodes.filter((node) => node.op === 'Choice');
  return Object.fromEntries(
    choices.map(({ decision, candidates }) => [
      decision,
      Math.max(
        0,
        candidates.findIndex(({ nodes }) => nodes.length > 0),
      ),
    ]),
  );
}

/** The member of a space that is most like MobileNetV2: what a search has to beat by more than its widths. */
export function plainMember(source: SpaceSource, problem: Partial<Problem> = {}): PlainMember {
  const space = buildSpace(source, problem);
  if (spaceOf(source).widest) return { assignment: firstWorking(space), closed: [] };
  const others = spaceOf(source).operators?.slice(1) ?? [];
  const prefixes = space.nodes.flatMap((node) => {
    const scopes = node.name.split('/');
    const depth = scopes.findIndex((scope) => others.includes(scope));
    return depth < 0 ? [] : `${scopes.slice(0, depth + 1).join('/')}/`;
  });
  const { plainOption = () => PLAIN_OPTION } = spaceOf(source);
  return {
    assignment: assign(space, (index, options) => options.indexOf(plainOption(space.decisions[index]))),
    closed: [...new Set(prefixes)],
  };
}

/** Masks that keep every channel, except those of the `closed` operators. */
export function masksWithout(supernet: Graph, closed: PlainMember['closed']): Masks {
  return channelsOf(supernet).groups.map((group) =>
    closed.some((prefix) => group.name.startsWith(prefix)) ? [] : range(group.size),
  );
}
