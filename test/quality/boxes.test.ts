import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readBoxLabels } from '../../src/quality/box-labels.js';
import { MeanAveragePrecision, suppressed } from '../../src/quality/boxes.js';
import { detectorFor } from '../../src/quality/detectors.js';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { painted, put } from '../helpers/data.js';
import { fixture, saved, scratch } from '../helpers/files.js';

const boxOf = ({ bbox: [x, y, width, height], category_id: label, score, iscrowd }) => ({
  ...{ left: x, top: y, right: x + width, bottom: y + height },
  ...{ label, score, isCrowd: iscrowd === 1 },
});
const near = (box) =>
  Object.fromEntries(Object.entries(box).map(([key, value]) => [key, expect.closeTo(value, 4)]));

test('mAP is that of pycocotools, with crowds, duplicates and wrong classes', () => {
  const { truths, found, mAP } = JSON.parse(readFileSync(fixture('quality/coco.json'), 'utf8'));
  const precision = new MeanAveragePrecision();
  for (const image of range(12)) {
    const own = (all) => all.filter(({ image_id }) => image_id === image).map(boxOf);
    precision.add(
      own(found).sort((a, b) => b.score - a.score),
      own(truths),
    );
  }
  expect(truths.some(({ iscrowd }) => iscrowd)).toBe(true);
  expect(precision.value).toBeCloseTo(mAP, 9);
});

test('a box is suppressed only by a surer one of its class that was itself kept', () => {
  // Neighbours overlap by 7/13, and the outer two by 4/16.
  const boxes = [
    [0, 0.9, 0],
    [3, 0.8, 0],
    [6, 0.7, 0],
    [0, 0.6, 1],
  ].map(([x, score, label]) => boxOf({ bbox: [x, 0, 10, 10], category_id: label, score }));
  expect(suppressed(boxes.toReversed()).map(({ score }) => score)).toEqual([0.9, 0.7, 0.6]);
});

describe('in an image 64 high and 96 wide, with one object of class 2', () => {
  const [EXTENT, ANCHORS, OBJECT] = [[64, 96], 8 * 12 + 4 * 6 + 2 * 3, 8 * 12 + 6 + 2];
  const wanted = { left: 24 / 96, top: 16 / 64, right: 56 / 96, bottom: 32 / 64, label: 2, score: 0.72 };
  const rows = (object, background) => range(ANCHORS).map((at) => (at === OBJECT ? object : background));
  const byAnchor = (all) => ({ shape: [ANCHORS, all[0].length], values: Float32Array.from(all.flat()) });
  const byField = (all) => ({
    shape: [all[0].length, ANCHORS],
    values: Float32Array.from(all[0].flatMap((_, field) => all.map((row) => row[field]))),
  });
  const [CENTRE, CORNERS, SMALL] = [
    [40, 24, 32, 16],
    [24, 16, 56, 32],
    [70, 50, 6, 6],
  ];
  const [SCORES, NONE] = [
    [0.01, 0.1, 0.72],
    [0.01, 0, 0.02],
  ];
  const logit = (p) => Math.log(p / (1 - p));

  test.each([
    ['yolo', [byField(rows([...CENTRE, ...SCORES], [...SMALL, ...NONE]))]],
    ['yolo', [byAnchor(rows([...CENTRE, ...SCORES], [...SMALL, ...NONE]))]],
    ['yolo', [byField(rows([...CORNERS, ...SCORES], [5, 5, 9, 9, ...NONE]))]],
    ['yolo', [byField(rows([...CORNERS, ...SCORES], [9, 5, -3, 2, ...NONE]))]],
    ['yolov5', [byAnchor(rows([...CENTRE, 0.9, 0, 0.1, 0.8], [...SMALL, 0.001, 0.5, 0.2, 0.1]))]],
    // The object is in column 2 and row 1 of the grid of stride 16.
    [
      'yolox',
      [
        byAnchor(
          rows([0.5, 0.5, Math.log(2), 0, 0.9, 0, 0.1, 0.8], [-0.2, 1, 2.5, 0.3, 0.001, 0.5, 0.2, 0.1]),
        ),
      ],
    ],
    ['two-output', [byField(rows(CORNERS, [5, 5, 9, 9])), byField(rows(SCORES, NONE))]],
    [
      'two-output',
      [
        byAnchor(rows(SCORES.map(logit), [-5, -6, -4])),
        byAnchor(rows([40 / 96, 24 / 64, 32 / 96, 0.25], [0.7, 0.7, 0.1, 0.1])),
      ],
    ],
    [
      'two-output',
      [byAnchor(rows([0.17, ...SCORES], [0.97, ...NONE])), byAnchor(rows(CORNERS, [5, 5, 9, 9]))],
    ],
  ])('%s (%#) is recognised and decoded', (layout, outputs) => {
    const detector = detectorFor(outputs, EXTENT);
    expect(detector.layout).toBe(layout);
    expect(detector.decode(outputs, 0.3)).toEqual([near(wanted)]);
  });

  test('corners are known by moving together, though on the background they are in any order', () => {
    const random = new Random('background');
    const boxes = (edgesAt) =>
      range(ANCHORS).map((at) => (at === OBJECT ? undefined : edgesAt(...random.floats(2, 10, 60))));
    const loose = (centre) => centre + random.uniform() * 10;
    const corners = boxes((x, y) => [x, y, x, y].map(loose)).map((box) => box ?? CORNERS);
    const centres = boxes((x, y) => [x, y, 5, 5].map(loose)).map((box) => box ?? CENTRE);
    for (const all of [corners, centres]) {
      const outputs = [byField(all), byField(rows(SCORES, NONE))];
      expect(detectorFor(outputs, EXTENT).decode(outputs, 0.3)).toEqual([near(wanted)]);
    }
  });

  test('boxes in shares need their layout named, and features are no boxes', () => {
    const outputs = [
      byField(rows([40 / 96, 24 / 64, 32 / 96, 0.25, ...SCORES], [0.7, 0.7, 0.1, 0.1, ...NONE])),
    ];
    expect(detectorFor(outputs, EXTENT)).toBeUndefined();
    expect(detectorFor(outputs, EXTENT, 'yolo').decode(outputs, 0.3)).toEqual([near(wanted)]);
    expect(detectorFor([byAnchor(rows([1, 2, 3, 4, -5, 6], [3, 1, 4, 1, 5, -9]))], EXTENT)).toBeUndefined();
  });
});

describe('labels follow the crop of their image', async () => {
  const folder = scratch('photos');
  for (const name of ['wide', 'empty'])
    put(
      folder,
      `val/${name}.png`,
      await painted(200, 100, () => [9, 9, 9])
        .png()
        .toBuffer(),
    );
  const data = {
    test: { shape: [3, 32, 32] },
    testFiles: ['wide', 'empty'].map((name) => join(folder, `val/${name}.png`)),
  };
  // Columns 50 to 150 are kept. The second box is outside them, and a fifth of the third is inside.
  const wanted = [
    [
      { left: 0.3, top: 0.2, right: 0.7, bottom: 0.6, label: 1 },
      { left: 0.9, top: 0, right: 1, bottom: 0.5, label: 0, isCrowd: true },
    ].map(({ isCrowd = false, ...box }) => ({ ...near(box), isCrowd })),
    [],
  ];

  test('from a COCO file', async () => {
    const boxes = [
      [80, 20, 40, 40],
      [0, 0, 40, 50],
      [140, 0, 50, 50],
    ];
    const coco = {
      images: [{ id: 5, file_name: 'wide.png', width: 200, height: 100 }],
      categories: [{ id: 90 }, { id: 7 }],
      annotations: boxes.map((bbox, at) => ({ image_id: 5, category_id: at === 0 ? 90 : 7, bbox })),
    };
    expect(await readBoxLabels(saved('coco.json', JSON.stringify(coco)), data)).toEqual(wanted);
    await expect(readBoxLabels(saved('coco.json', '{}'), data)).rejects.toThrow('is no COCO file: at images');
  });

  test('from YOLO files', async () => {
    const labels = scratch('labels');
    put(labels, 'train/other.txt', '');
    await expect(readBoxLabels(labels, data)).rejects.toThrow('has labels for none of the test images');
    put(labels, 'train/wide.txt', '5 0.5 0.5 1 1');
    put(labels, 'val/wide.txt', '1 0.5 0.4 0.2 0.4\r\n0 0.1 0.25 0.2 0.5\n\n0 0.825 0.25 0.25 0.5\n');
    expect(await readBoxLabels(labels, data)).toEqual(wanted);
    put(labels, 'val/empty.txt', '1 80 20 40 40');
    await expect(readBoxLabels(labels, data)).rejects.toThrow(/Line 1 of .*empty.txt must hold a class/);
  });
});
