/** Boxes in an image: suppression of duplicates, matching, and mean average precision. */
import { grouped, mean, range } from '../support/numbers.js';

/** Its edges are shares of the image's width and height. */
export interface Box {
  left: number;
  top: number;
  right: number;
  bottom: number;
  label: number;
}

export interface Detection extends Box {
  score: number;
}

export interface Truth extends Box {
  /** It covers many objects. Detections within it count neither way. */
  isCrowd?: boolean;
}

const SUPPRESSED_OVERLAP = 0.45;
const MATCHED_OVERLAP = 0.5;
/** These three are COCO's. */
const MOST_DETECTIONS = 100;
const OVERLAPS = range(10).map((step) => 0.5 + 0.05 * step);
const RECALLS = range(101).map((step) => step * 0.01);

export function areaOf({ left, top, right, bottom }: Box): number {
  return Math.max(0, right - left) * Math.max(0, bottom - top);
}

/** The part of it that lies in the image. */
export function clipped<B extends Box>(box: B): B {
  const [left, top] = [Math.max(0, box.left), Math.max(0, box.top)];
  return { ...box, left, top, right: Math.min(1, box.right), bottom: Math.min(1, box.bottom) };
}

/** Intersection over union; or for a crowd, over the area of `box`. */
export function overlapOf(box: Box, other: Truth): number {
  const width = Math.min(box.right, other.right) - Math.max(box.left, other.left);
  const height = Math.min(box.bottom, other.bottom) - Math.max(box.top, other.top);
  if (width <= 0 || height <= 0) return 0;
  const shared = width * height;
  return shared / (other.isCrowd ? areaOf(box) : areaOf(box) + areaOf(other) - shared);
}

/** Greedy non-maximum suppression within each class. The surest come first. */
export function suppressed(candidates: readonly Detection[]): Detection[] {
  const kept: Detection[] = [];
  for (const box of candidates.toSorted((a, b) => b.score - a.score)) {
    if (kept.length === MOST_DETECTIONS) break;
    if (!kept.some((other) => other.label === box.label && overlapOf(box, other) > SUPPRESSED_OVERLAP))
      kept.push(box);
  }
  return kept;
}

/** For each detection in turn, the free box of its class that it overlaps most, or else a crowd. */
export function matchesOf(
  detections: readonly Box[],
  truths: readonly Truth[],
  least = MATCHED_OVERLAP,
): (Truth | undefined)[] {
  const free = new Set(truths);
  return detections.map((box) => {
    const near = [...free].filter((each) => each.label === box.label && overlapOf(box, each) >= least);
    const single = near.filter(({ isCrowd }) => !isCrowd);
    const best = single.sort((a, b) => overlapOf(box, b) - overlapOf(box, a)).at(0);
    if (best) free.delete(best);
    return best ?? near.at(0);
  });
}

/** `hits` are in the order of falling scores. */
function averagePrecision(hits: boolean[], objects: number): number {
  let found = 0;
  const curve = hits.map((isHit, rank) => {
    found += Number(isHit);
    return { recall: found / objects, precision: found / (rank + 1) };
  });
  for (let at = curve.length - 2; at >= 0; at--)
    curve[at].precision = Math.max(curve[at].precision, curve[at + 1].precision);
  return mean(RECALLS.map((least) => curve.find(({ recall }) => recall >= least)?.precision ?? 0));
}

/** COCO's mAP, over the overlaps from 0.5 to 0.95 and the classes that occur, image by image. */
export class MeanAveragePrecision {
  private readonly objects = new Map<number, number>();
  /** For each overlap: whether the detection is right, or undefined where it is in a crowd. */
  private readonly judged: { label: number; score: number; hits: (boolean | undefined)[] }[] = [];

  /** The surest detections come first. */
  add(detections: readonly Detection[], truths: readonly Truth[]): void {
    for (const { label, isCrowd } of truths)
      if (!isCrowd) this.objects.set(label, (this.objects.get(label) ?? 0) + 1);
    const matches = OVERLAPS.map((least) => matchesOf(detections, truths, least));
    detections.forEach(({ label, score }, at) => {
      const hits = matches.map((each) => (each[at]?.isCrowd ? undefined : each[at] !== undefined));
      this.judged.push({ label, score, hits });
    });
  }

  /** Undefined where no image had an object. */
  get value(): number | undefined {
    const ranked = this.judged.toSorted((a, b) => b.score - a.score);
    const byClass = grouped(ranked, ({ label }) => String(label));
    const precisions = [...this.objects].flatMap(([label, objects]) =>
      OVERLAPS.map((_, step) =>
        averagePrecision(
          (byClass.get(String(label)) ?? []).flatMap(({ hits }) => hits[step] ?? []),
          objects,
        ),
      ),
    );
    return precisions.length > 0 ? mean(precisions) : undefined;
  }
}
