/** Recognises the outputs of a detector, and decodes them into boxes. */
import type { Shape } from '../graph/ir.js';
import type { Layout } from '../onnx/quality-check.js';
import { argMax, dot, mean, range, sum } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import { areaOf, clipped, suppressed, type Detection } from './boxes.js';

export interface Detector {
  layout: Layout;
  /** The boxes of one image that score over `least`, after suppression. */
  decode(outputs: StoredTensor[], least: number): Detection[];
}

/** A row for each anchor. */
interface Table {
  anchors: number;
  fields: number;
  at: (anchor: number, field: number) => number;
}

type Extent = readonly [height: number, width: number];
type Edges = [left: number, top: number, right: number, bottom: number];

const BOX = 4;
const STRIDES = [
  [8, 16, 32],
  [8, 16, 32, 64],
];
/** Boxes in shares of the image stay below this. */
const LARGEST_SHARE = 2;
/** Offsets in cells and logarithms of sizes stay below this, and pixels do not. */
const LARGEST_OFFSET = 24;
/** Read as corners, most boxes that are a centre and a size end before they begin. */
const LEAST_ORDERED = 0.8;
/** Opposite edges both move with the anchor, and so are correlated. A centre and a size are not. */
const LEAST_CORRELATION = 0.5;
/** A size is positive at every anchor, but for rounding. */
const LEAST_POSITIVE = 0.99;
/** Beside an objectness, class scores say what an anchor would be, and do not vanish on the background. */
const LEAST_CONDITIONAL_MASS = 0.3;
/** An int8 sigmoid can end a step outside 0..1. */
const SLACK = 0.01;

function sidesOf(shape: Shape): Shape {
  const long = shape.filter((size) => size > 1);
  return long.length === 1 && shape.length > 1 ? (shape[0] === 1 ? [1, long[0]] : [long[0], 1]) : long;
}

function tableOf({ shape, values }: StoredTensor, isByAnchor: boolean, first = 0, count?: number): Table {
  const [rows, columns] = sidesOf(shape);
  const [anchors, fields] = isByAnchor ? [rows, columns] : [columns, rows];
  return {
    anchors,
    fields: count ?? fields - first,
    at: isByAnchor
      ? (anchor, field) => values[anchor * fields + first + field]
      : (anchor, field) => values[(first + field) * anchors + anchor],
  };
}

function rowOf({ fields, at }: Table, anchor: number): number[] {
  const row = new Array<number>(fields);
  for (let field = 0; field < fields; field++) row[field] = at(anchor, field);
  return row;
}

function rowsOf(table: Table): number[][] {
  return range(table.anchors).map((anchor) => rowOf(table, anchor));
}

function areProbabilities(rows: number[][]): boolean {
  return rows.every((row) => row.every((value) => value >= -SLACK && value <= 1 + SLACK));
}

function largestIn(rows: number[][]): number {
  return rows.reduce((most, row) => Math.max(most, ...row.map(Math.abs)), 0);
}

function shareOf(rows: number[][], test: (row: number[]) => boolean): number {
  return rows.filter(test).length / rows.length;
}

function correlationOf(rows: number[][], first: number, second: number): number {
  const [a, b] = [first, second].map((field) => {
    const centre = mean(rows.map((row) => row[field]));
    return rows.map((row) => row[field] - centre);
  });
  return dot(a, b) / (Math.sqrt(dot(a, a) * dot(b, b)) || 1);
}

/** The column, row and stride of each anchor of YOLOX, if there are that many. */
function cellsOf(anchors: number, [height, width]: Extent): number[][] | undefined {
  const sides = (stride: number): number[] => [Math.ceil(height / stride), Math.ceil(width / stride)];
  const count = (stride: number): number => sides(stride)[0] * sides(stride)[1];
  return STRIDES.find((strides) => sum(strides.map(count)) === anchors)?.flatMap((stride) => {
    const columns = sides(stride)[1];
    return range(count(stride)).map((cell) => [cell % columns, Math.floor(cell / columns), stride]);
  });
}

type BoxReader = (row: number[], anchor: number) => Edges;

function around(x: number, y: number, width: number, height: number): Edges {
  return [x - width / 2, y - height / 2, x + width / 2, y + height / 2];
}

function inShares([left, top, right, bottom]: Edges, [height, width]: Extent): Edges {
  return [left / width, top / height, right / width, bottom / height];
}

/** Corners or a centre and a size, in pixels or in shares, as these rows show. Undefined where they are neither. */
function boxReaderFor(rows: number[][], scores: number[][], extent: Extent): BoxReader | undefined {
  const units: Extent = largestIn(rows) > LARGEST_SHARE ? extent : [1, 1];
  const isOrdered = ([a, b, c, d]: number[]): boolean => c > a && d > b;
  const corners: BoxReader = (row) => inShares(row as Edges, units);
  const moveTogether = [0, 1].every((edge) => correlationOf(rows, edge, edge + 2) > LEAST_CORRELATION);
  if (shareOf(rows, isOrdered) >= LEAST_ORDERED || moveTogether) return corners;
  if (shareOf(rows, ([, , c, d]) => c >= 0 && d >= 0) >= LEAST_POSITIVE)
    return ([x, y, width, height]) => inShares(around(x, y, width, height), units);
  // Corners that are regressed freely can be anything on the background. Offsets from priors never span the image.
  const surest = argMax(scores.map((row) => row[argMax(row)]));
  return isOrdered(rows[surest]) && largestIn(rows) > Math.min(...extent) / 2 ? corners : undefined;
}

function cellReader(cells: number[][], extent: Extent): BoxReader {
  return ([x, y, width, height], anchor) => {
    const [column, row, stride] = cells[anchor];
    const edges = around(column + x, row + y, Math.exp(width), Math.exp(height));
    return inShares(edges.map((edge) => edge * stride) as Edges, extent);
  };
}

/** Gives a probability for each class. */
type ScoreReader = (row: number[]) => number[];

const withObjectness: ScoreReader = ([objectness, ...scores]) =>
  scores.length > 0 ? scores.map((score) => score * objectness) : [objectness];
const sigmoids: ScoreReader = (row) => row.map((logit) => 1 / (1 + Math.exp(-logit)));

function softmax(row: number[]): number[] {
  const most = row[argMax(row)];
  const weights = row.map((logit) => Math.exp(logit - most));
  const total = sum(weights);
  return weights.map((weight) => weight / total);
}

/** Logits or probabilities. Where nearly every anchor is sure of one class, that class is the background. */
function scoreReaderFor(rows: number[][]): ScoreReader {
  const isSquashed = areProbabilities(rows);
  const last = rows[0].length - 1;
  const background = [0, last].find(
    (label) => last > 0 && shareOf(rows, (row) => argMax(row) === label && row[label] > 0.5) > 0.5,
  );
  if (background === undefined) return isSquashed ? (row) => row : sigmoids;
  return (row) => (isSquashed ? row : softmax(row)).toSpliced(background, 1);
}

function detectorOf(
  layout: Layout,
  tablesOf: (outputs: StoredTensor[]) => [boxes: Table, scores: Table],
  readBox: BoxReader | undefined,
  readScores: ScoreReader,
): Detector | undefined {
  if (!readBox) return undefined;
  return {
    layout,
    decode(outputs, least) {
      const [boxes, scores] = tablesOf(outputs);
      const candidates: Detection[] = [];
      for (let anchor = 0; anchor < boxes.anchors; anchor++) {
        const probabilities = readScores(rowOf(scores, anchor));
        const label = argMax(probabilities);
        if (!(probabilities[label] > least)) continue;
        const [left, top, right, bottom] = readBox(rowOf(boxes, anchor), anchor);
        candidates.push({ left, top, right, bottom, label, score: probabilities[label] });
      }
      return suppressed(candidates)
        .map(clipped)
        .filter((box) => areaOf(box) > 0);
    },
  };
}

function joined(
  outputs: StoredTensor[],
  isByAnchor: boolean,
  extent: Extent,
  named?: Layout,
): Detector | undefined {
  const tablesOf = ([output]: StoredTensor[]): [Table, Table] => [
    tableOf(output, isByAnchor, 0, BOX),
    tableOf(output, isByAnchor, BOX),
  ];
  if (tablesOf(outputs)[1].fields < 1) return undefined;
  const [boxes, scores] = tablesOf(outputs).map(rowsOf);
  // Boxes in shares look like four more scores, so only their user can tell.
  if (!areProbabilities(scores) || (!named && areProbabilities(boxes))) return undefined;
  const cells = cellsOf(boxes.length, extent);
  const isConditional = mean(scores.map((row) => sum(row.slice(1)))) > LEAST_CONDITIONAL_MASS;
  const layout =
    named ??
    (cells && largestIn(boxes) < LARGEST_OFFSET && shareOf(boxes, (row) => Math.min(...row) < 0) > 0
      ? 'yolox'
      : isByAnchor && isConditional
        ? 'yolov5'
        : 'yolo');
  const readBox =
    layout === 'yolox' ? cells && cellReader(cells, extent) : boxReaderFor(boxes, scores, extent);
  return detectorOf(layout, tablesOf, readBox, layout === 'yolo' ? (row) => row : withObjectness);
}

function apart(
  outputs: StoredTensor[],
  slot: number,
  isByAnchor: boolean,
  extent: Extent,
): Detector | undefined {
  const { anchors, fields } = tableOf(outputs[slot], isByAnchor);
  const scoresByAnchor = [isByAnchor, !isByAnchor].find(
    (each) => tableOf(outputs[1 - slot], each).anchors === anchors,
  );
  if (fields !== BOX || scoresByAnchor === undefined) return undefined;
  const tablesOf = (both: StoredTensor[]): [Table, Table] => [
    tableOf(both[slot], isByAnchor),
    tableOf(both[1 - slot], scoresByAnchor),
  ];
  const [boxes, scores] = tablesOf(outputs).map(rowsOf);
  const readScores = scoreReaderFor(scores);
  return detectorOf('two-output', tablesOf, boxReaderFor(boxes, scores.map(readScores), extent), readScores);
}

/** `outputs` are those of one image of this height and width, without the batch. Undefined if they fit no layout. */
export function detectorFor(outputs: StoredTensor[], extent: Extent, named?: Layout): Detector | undefined {
  const isTable = ({ shape }: StoredTensor): boolean => sidesOf(shape).length === 2;
  if (outputs.length === 2 && outputs.every(isTable) && (named ?? 'two-output') === 'two-output') {
    // With four classes, the scores have the shape of the boxes.
    const slots = areProbabilities([[...outputs[0].values]]) ? [1, 0] : [0, 1];
    const readings = slots.flatMap((slot) => [true, false].map((by) => apart(outputs, slot, by, extent)));
    return readings.find(Boolean);
  }
  // The raw maps that some exports add after the first output are no tables.
  if (named === 'two-output' || !isTable(outputs[0]) || (!named && outputs.slice(1).some(isTable)))
    return undefined;
  const [rows, columns] = sidesOf(outputs[0].shape);
  return joined(outputs, rows > columns, extent, named) ?? joined(outputs, rows <= columns, extent, named);
}
