/** The network that `--strategy xd` starts from, and its data. */
import type { Architecture } from '../../graph/architecture.js';
import { deriveGraph, describeAssignment } from '../../graph/derive.js';
import { allowed } from '../../graph/survivors.js';
import { dataFor, problemOfData } from '../../options/problem.js';
import type { SearchRequest } from '../../run/method.js';
import { startingPoint, type StartingPoint } from '../../run/starting-point.js';
import { withoutXd } from './layers.js';
import type { Problem } from '../../spaces/blocks.js';
import { loadSpace } from '../../spaces/load.js';
import { buildSpace, masksWithout, plainMember, type Space } from '../../spaces/registry.js';
import { InputError } from '../../support/errors.js';
import { taskOf } from '../../train/task.js';
import type { xdOptions } from './options.js';

const OF_A_BACKBONE = ['shape', 'mean', 'std', 'bgr', 'crop'] as const;

function plainOf(space: Space, problem: Problem): Architecture {
  const [supernet, { assignment, closed }] = [buildSpace(space, problem), plainMember(space, problem)];
  const masks = masksWithout(supernet, closed);
  return {
    graph: deriveGraph(
      supernet,
      assignment,
      closed.length > 0 ? allowed(supernet, assignment, masks) : undefined,
    ),
    choices: describeAssignment(supernet, assignment),
  };
}

/** `result` is the architecture of a run that is resumed, which then needs its backbone's file no more. */
export async function backboneFor(
  { run, options, given, onProgress }: SearchRequest<typeof xdOptions>,
  result?: Architecture,
): Promise<StartingPoint> {
  const kept = result && { ...result, graph: withoutXd(result.graph) };
  if (!options.backbone) {
    const unused = OF_A_BACKBONE.find((name) => options[name] !== undefined);
    if (unused)
      throw new InputError(`--${unused} describes the input of a model. Name that with --backbone.`);
    const space = await loadSpace(options.space);
    const data = await dataFor(options, { digest: run.dataDigest, usualTask: space.task, onProgress });
    return {
      architecture: kept ?? plainOf(space, problemOfData(data, options)),
      data,
      task: taskOf(data),
      rateFactor: 1,
    };
  }
  const asTraining = {
    ...options,
    architecture: options.backbone,
    reshuffle: false,
    newHead: false,
  };
  const start = await startingPoint(
    run,
    asTraining,
    { kept, named: given.backbone ? '--backbone' : undefined },
    onProgress,
  );
  if (start.architecture.graph.nodes.every(({ op }) => op !== 'XD')) return start;
  throw new InputError(
    `${options.backbone} has XD-operations already. "trimtab train" trains it with them as they are.`,
  );
}
