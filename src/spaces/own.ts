/** Turns a user's definition into a space like the built-in ones. */
import { createHash } from 'node:crypto';
import { parse } from 'node:path';
import type { Graph } from '../graph/ir.js';
import { InputError, messageOf } from '../support/errors.js';
import { outputName, type Problem } from './blocks.js';
import type { SpaceDefinition } from './public.js';
import { SMALL_PROBLEM, WIDEST_MULTIPLIER, type Space } from './registry.js';
import { SupernetBuilder } from './space-builder.js';

/** Finds the line of the user's file behind an error that arose in the scopes `place`. */
export type Locate = (error: unknown, place: string) => number | undefined;

/** Of all that a supernet computes and decides, whatever it is called and wherever its file lies. */
export function digestOf(supernet: Graph): string {
  return createHash('sha256')
    .update(JSON.stringify({ ...supernet, name: undefined }))
    .digest('hex');
}

export function mistakeIn(path: string, cause: unknown, line?: number, place = ''): InputError {
  const where = [path, line && `line ${line}`, place && `at ${place}`].filter(Boolean).join(', ');
  return new InputError(`In the space ${where}: ${messageOf(cause).replace(/(?<![.?])$/, '.')}`, { cause });
}

export function ownSpace(path: string, definition: SpaceDefinition, locate: Locate): Space {
  const {
    name = parse(path).name,
    input = SMALL_PROBLEM.input,
    classes = SMALL_PROBLEM.classes,
  } = definition;
  const built = new Map<string, Graph>();

  function supernet(problem: Problem, multiplier = 1): Graph {
    const builder = new SupernetBuilder(problem, multiplier);
    try {
      return builder.finish(definition.build(builder, builder.image));
    } catch (error) {
      throw mistakeIn(path, error, locate(error, builder.place), builder.place);
    }
  }

  function once(problem: Problem, multiplier: number, make: () => Graph): Graph {
    const key = JSON.stringify([
      problem.input,
      problem.classes,
      !problem.dense,
      outputName(problem),
      multiplier,
    ]);
    if (!built.has(key)) built.set(key, make());
    return built.get(key)!;
  }

  const build = (problem: Problem): Graph =>
    once(problem, 1, () => {
      const graph = supernet(problem);
      const digest = digestOf(graph);
      if (digest !== digestOf(supernet(problem)))
        throw mistakeIn(path, 'build gives another supernet each time. It must depend on the image alone');
      // Calibrations go by this name, and an edited space needs a new one.
      return { ...graph, name: `${name}-${digest.slice(0, 8)}` };
    });

  return {
    defaults: { input, classes },
    build,
    widest(problem) {
      const usual = build(problem);
      const graph = once(problem, WIDEST_MULTIPLIER, () => {
        try {
          return { ...supernet(problem, WIDEST_MULTIPLIER), name: usual.name };
        } catch {
          // It was built at its usual widths, so one of them is tied to the channels of the image.
          return usual;
        }
      });
      return { graph, multiplier: graph === usual ? 1 : WIDEST_MULTIPLIER };
    },
  };
}
