/** The losses of one pass through all tasks and rounds, on one path of the supernets (Eqs. 27 to 30). */
import type { Batch } from '../../data/batches.js';
import type { Stage, StagePass } from '../../train/stages.js';
import { addSlopes, noSlopes, weightedSum, type Link, type Loss, type Point } from './hypergradient.js';
import { discrepancies, hinge, type Discrepancies, type Hinge } from './mmd.js';

/** What trains the encoders after the first. With `weighted-sum` there is only one, which all tasks share. */
export const ENCODER_LOSSES = ['transfer', 'transfer+own', 'weighted-sum'] as const;

export interface Coupling {
  encoderLoss: (typeof ENCODER_LOSSES)[number];
  /** By task, the factor of its loss in the weighted sum. */
  taskWeights: number[];
  transferWeight: number;
  transferSets: number;
  transferViews: number;
  mmdThreshold?: number;
}

/** What stays the same through all the evaluations of a chain. */
export interface Turn extends Pick<StagePass, 'route' | 'options'> {
  stages: Stage[];
  /** By task. */
  batches: Batch[];
}

function passOf(
  { route, options }: Turn,
  batch: Batch,
  at: Point,
  by: string[],
  byArchitecture: boolean,
): StagePass {
  return { batch, route, at, by, options: byArchitecture ? options : undefined };
}

function taskLoss(turn: Turn, stage: Stage, onLoss?: (task: number, loss: number) => void): Loss {
  const [{ encoder, head }, { index }] = [stage.live(turn.route), stage.plan];
  return {
    reads: [...encoder, ...head],
    slopes(...asked) {
      const slopes = stage.taskSlopes(passOf(turn, turn.batches[index], ...asked));
      onLoss?.(index, slopes.loss);
      return slopes;
    },
  };
}

/** Later evaluations only nudge the student, so the first one fixes the teacher's verdicts and the disputed pairs. */
function transferLoss(turn: Turn, teacher: Stage, student: Stage, views: Batch, coupling: Coupling): Loss {
  const { transferSets: sets, transferViews: each, mmdThreshold: threshold } = coupling;
  const [taught, own] = [teacher, student].map((stage) => stage.live(turn.route).encoder);
  let verdicts: Discrepancies | undefined;
  let last: Hinge | undefined;
  return {
    reads: [...taught, ...own],
    slopes(at, by, byArchitecture) {
      const pass = passOf(turn, views, at, by, byArchitecture);
      const wanted = (verdicts ??= discrepancies(teacher.embeddings(pass), sets, each));
      const learning = student.embeddingSlopes(pass, (embeddings) => {
        const found = discrepancies(embeddings, sets, each);
        last = hinge(wanted.values, found.values, { threshold, disputed: last?.disputed });
        return found.backward(last.byStudent);
      });
      const { loss, byTeacher } = last!;
      if (!byArchitecture && !taught.some((key) => by.includes(key))) return { ...learning, loss };
      const teaching = teacher.embeddingSlopes(pass, () => wanted.backward(byTeacher));
      return addSlopes({ ...learning, loss }, { ...teaching, loss: 0 });
    },
  };
}

/**
 * The steps of the weights, in their order. `views` has the sets for each stage after the first, and `onLoss` hears
 * each task's training loss, last from its last round.
 */
export function chainOf(
  turn: Turn,
  views: Batch[],
  coupling: Coupling,
  onLoss?: (task: number, loss: number) => void,
): Link[] {
  const { stages, batches, route } = turn;
  const owns = stages.map((stage) => taskLoss(turn, stage, onLoss));
  if (coupling.encoderLoss === 'weighted-sum') {
    const loss = weightedSum(owns.map((own, task) => ({ loss: own, factor: coupling.taskWeights[task] })));
    return [{ ...loss, learns: loss.reads }];
  }
  return stages.flatMap((stage, place) => {
    const own = owns[place];
    if (place === 0) return { ...own, learns: own.reads };
    const transfer = {
      loss: transferLoss(turn, stages[place - 1], stage, views[place - 1], coupling),
      factor: coupling.transferWeight,
    };
    if (coupling.encoderLoss === 'transfer+own')
      return { ...weightedSum([transfer, { loss: own, factor: 1 }]), learns: own.reads };
    const { encoder, head } = stage.live(route);
    // Nothing reads the heads of earlier rounds.
    const isLastRound = place >= stages.length - batches.length;
    return [
      { ...weightedSum([transfer]), learns: encoder },
      ...(isLastRound ? [{ ...own, learns: head }] : []),
    ];
  });
}

/** The mean of the last round's losses, each over the constant that `scaleOf` gives for it (Eq. 6). */
export function validationLoss(turn: Turn, scaleOf: (task: number, loss: number) => number): Loss {
  const losses = turn.stages.slice(-turn.batches.length).map((stage) => taskLoss(turn, stage));
  return {
    reads: [...new Set(losses.flatMap(({ reads }) => reads))],
    slopes: (...asked) =>
      losses.reduce((total, loss, task) => {
        const part = loss.slopes(...asked);
        return addSlopes(total, part, 1 / (losses.length * scaleOf(task, part.loss)));
      }, noSlopes()),
  };
}
