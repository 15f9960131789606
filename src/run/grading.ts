/** The quality check of a run. */
import type { Images } from '../data/dataset.js';
import { cardOf } from '../graph/card.js';
import type { Graph } from '../graph/ir.js';
import { inferShapes } from '../graph/shapes.js';
import { batchOf } from '../quality/check.js';
import type { QualityCheck } from '../quality/grade.js';
import {
  criteriaOf,
  judgedOf,
  QualityMeter,
  type Answered,
  type Criteria,
  type Judged,
} from '../quality/meter.js';
import type { RunResult } from '../report/result.js';
import { product } from '../support/numbers.js';
import { inOwnUnits, inputsOf, originalOf } from '../train/task.js';
import type { RunContext } from './training.js';

const THUMBNAIL = { side: 160, quality: 70 };
const MOST_LETTERS = 200;

export function judgedIn({ data, task }: RunContext, graph: Graph): Judged {
  return judgedOf(graph, inferShapes(graph), { task, data, classNames: cardOf(graph.metadata)?.classNames });
}

/** By default, the network is compared with the run's original, or else with the trivial baseline. */
export function meterFor(
  context: RunContext,
  graph: Graph,
  against: QualityCheck['against'] = originalOf(context.task) ? 'original' : 'baseline',
): QualityMeter {
  return new QualityMeter(judgedIn(context, graph), against, context.criteria);
}

/** Reads the user's metric and labels, and tries them on one example, so that no training is spent before a refusal. */
export async function triedCriteria(context: RunContext, graph?: Graph): Promise<Criteria> {
  const { data, task, settings } = context;
  const criteria = await criteriaOf(settings, data);
  if (!graph || !(criteria.metric ?? criteria.truths ?? criteria.outputKind)) return criteria;
  const [meter, batch] = [
    meterFor({ ...context, criteria }, task.teacher?.graph ?? graph),
    batchOf(data.test, 1),
  ];
  if (!task.teacher) {
    const zeros = graph.outputs.map((name) => new Float32Array(product(inferShapes(graph)(name))));
    meter.add(batch, zeros, task.original && zeros);
    return criteria;
  }
  const { Teacher } = await import('../train/teacher.js');
  const teacher = new Teacher(task.teacher);
  try {
    const given = teacher.outputs(inputsOf(task.teacher.graph, task, batch));
    const outputs = given.map((output) => inOwnUnits(task, output).values);
    meter.add(batch, outputs, outputs);
  } finally {
    teacher.dispose();
  }
  return criteria;
}

/** As a data URL. Undefined for arrays and signals, and where sharp does not load. */
async function thumbnailOf(images: Images, index: number): Promise<string | undefined> {
  const [[channels, height, width], { pixels }] = [images.shape, images.read(index)];
  if (!(pixels instanceof Uint8Array) || images.inputs?.[0].asIs || height === 1 || channels > 4)
    return undefined;
  const sharp = await import('sharp').catch(() => undefined);
  const bytes = await sharp
    ?.default(pixels, { raw: { width, height, channels: channels as 1 | 2 | 3 | 4 } })
    .resize(THUMBNAIL.side, THUMBNAIL.side, { fit: 'inside', withoutEnlargement: true })
    .jpeg({ quality: THUMBNAIL.quality })
    .toBuffer();
  return bytes && `data:image/jpeg;base64,${bytes.toString('base64')}`;
}

function shortened(text = ''): string {
  const letters = [...text];
  return letters.length > MOST_LETTERS ? `${letters.slice(0, MOST_LETTERS).join('')}…` : text;
}

export function illustrated(answers: Answered[], test: Images): Promise<NonNullable<RunResult['answers']>> {
  return Promise.all(
    answers.map(async (answer) => {
      const image = await thumbnailOf(test, answer.index);
      const { text } = test.read(answer.index);
      return {
        ...answer,
        ...(image && { image }),
        ...(text && { text: [text.text, text.pair].filter(Boolean).map(shortened).join(' | ') }),
      };
    }),
  );
}
