/** A few test examples, with the answers of the original and of the result side by side. */
import type { Answer } from '../quality/measures.js';
import { html, type Content } from './html.js';
import { remark, table, textColumn, type Section } from './parts.js';
import type { Run } from './run.js';

/** A stored result may have been edited, and nothing but a picture may enter the page. */
const THUMBNAIL = /^data:image\/jpeg;base64,[\w+/=]+$/;

function picture(image: string | undefined, boxes: Answer['boxes'] = []): Content {
  if (!image || !THUMBNAIL.test(image)) return false;
  const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;
  const frames = boxes.map(({ left, top, right, bottom }) => {
    const inset = [top, 1 - right, 1 - bottom, left].map(percent).join(' ');
    return html`<i style="inset:${inset}"></i>`;
  });
  return html`<span class="example"><img src="${image}" alt="A test image" />${frames}</span>`;
}

export function answersSection({ result: { answers = [], original } }: Run): Section | undefined {
  if (answers.length === 0) return undefined;
  const hasTruth = answers.some(({ truth }) => truth !== undefined);
  const rows = answers.map(({ index, image, text, truth, before, after }) => [
    [!before.boxes && picture(image), text ?? `No. ${index}`],
    ...(hasTruth ? [truth] : []),
    ...[before, after].map(({ text, boxes }) => [boxes && picture(image, boxes), text]),
  ]);
  const titles = [
    ...(hasTruth ? ['Label'] : []),
    ...(original ? ['Original', 'Result'] : ['float32', 'int8']),
  ];
  return {
    id: 'answers',
    title: 'Answers',
    body: [
      remark('Up to three test examples on which the two models differ, and then up to three others.'),
      table(['Example', ...titles.map(textColumn)], rows),
    ],
  };
}
