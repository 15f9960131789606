/** Latency over the number of channels, for the layers of a table that were measured at the most widths. */
import { parseKey } from '../latency/keys.js';
import { Predictor } from '../latency/predict.js';
import type { Table } from '../latency/table.js';
import { grouped, mean, range } from '../support/numbers.js';
import { figure, type Series } from './figure.js';
import type { Content } from './html.js';
import { kindOf, type Kind } from './layers.js';
import { beside, code, remark, type Section } from './parts.js';
import { unitFor } from './words.js';

/** The channels in a chart: few enough for each step to show. */
const SPAN = 96;
const TICK = 16;
const CHARTS = 4;
/** The floats of a vector, and the factor in time that sets widths which fill none apart. */
const VECTOR = 4;
const CLIFF = 1.5;

interface Stair {
  kind: Kind;
  keyAt: (width: number) => string;
  /** The chart starts above this width. */
  start: number;
  measured: number[];
}

/** A depthwise layer has one width for its inputs, outputs and groups. */
function withWidth(key: string, width: number | string): string {
  const fields = kindOf(key) === 'Depthwise convolution' ? /\b(in|out|group)=\d+/g : /\b(out)=\d+/g;
  return key.replace(fields, `$1=${width}`);
}

function stairsOf({ kernels }: Table): Stair[] {
  const widthOf = (key: string): number => Number(parseKey(key).fields.out);
  const keys = Object.keys(kernels).filter((key) => {
    const isGrouped = kindOf(key) === 'Dense or grouped convolution' && parseKey(key).fields.group;
    return kindOf(key) !== 'Other' && !isGrouped && withWidth(key, widthOf(key)) === key && widthOf(key) > 0;
  });
  return [...grouped(keys, (key) => withWidth(key, 'C')).values()].map((family) => {
    const widths = family.map(widthOf).sort((a, b) => a - b);
    const windows = [0, ...widths.map((width) => TICK * Math.floor((width - 1) / TICK))].map((start) => ({
      start,
      measured: widths.filter((width) => width > start && width <= start + SPAN),
    }));
    const [fullest] = windows.sort((a, b) => b.measured.length - a.measured.length);
    return { kind: kindOf(family[0]), keyAt: (width) => withWidth(family[0], width), ...fullest };
  });
}

/** The best of each kind, then the second best of each. */
function chosen(stairs: Stair[]): Stair[] {
  const ranked = stairs
    .filter(({ measured }) => measured.length > 1)
    .sort((a, b) => b.measured.length - a.measured.length || a.start - b.start);
  const kinds = [...grouped(ranked, ({ kind }) => kind).values()];
  return range(CHARTS)
    .flatMap((rank) => kinds.flatMap((own) => own[rank] ?? []))
    .slice(0, CHARTS);
}

/** Where widths that fill no vector take far longer, one line through all would be a comb. */
function predictedLines(points: Series['points']): Series[] {
  const line = (name: string, color: string, own: Series['points']): Series => ({
    name,
    mark: 'steps',
    color,
    points: own,
  });
  const [filled, others] = [true, false].map((fills) =>
    points.filter(({ x }) => (x % VECTOR === 0) === fills),
  );
  const [filledMean, othersMean] = [filled, others].map((own) => mean(own.map(({ y }) => y)));
  return othersMean > CLIFF * filledMean
    ? [line(`Predicted, multiples of ${VECTOR}`, 'c0', filled), line('Predicted, other widths', 'c3', others)]
    : [line('Predicted', 'c0', points)];
}

function stairFigure(times: Table, predictor: Predictor, { kind, keyAt, start, measured }: Stair): Content {
  const line = range(SPAN).flatMap((step) => {
    const cost = predictor.timeOf(keyAt(start + step + 1));
    return cost ? { x: start + step + 1, ms: cost.latencyMs } : [];
  });
  const unit = unitFor(line.map(({ ms }) => ms));
  const dots = measured.map((x) => ({ x, y: unit.of(times.kernels[keyAt(x)].latencyMs) }));
  return figure({
    title: kind,
    note: code(withWidth(keyAt(1), 'C')),
    x: { title: 'Channels, C', min: start, max: TICK * Math.ceil(line.at(-1)!.x / TICK), step: TICK },
    y: { title: `Latency (${unit.name})`, min: 0 },
    series: [
      ...(line.length > dots.length ? predictedLines(line.map(({ x, ms }) => ({ x, y: unit.of(ms) }))) : []),
      { name: 'Measured', mark: 'dots', color: 'c1', points: dots },
    ],
  });
}

export function staircaseSection(times: Table): Section {
  const predictor = new Predictor(times);
  const figures = chosen(stairsOf(times)).map((stair) => stairFigure(times, predictor, stair));
  const body =
    figures.length === 0
      ? remark(`No layer of this table was measured at two widths within ${SPAN} channels of each other.`)
      : [
          remark(
            `A runtime works on blocks of channels, so a narrower layer is not always a faster one. This table fits blocks of ${predictor.interpolator.block}. ` +
              'The dots were measured; lines are what the table predicts.',
          ),
          beside(figures),
        ];
  return { id: 'staircase', title: 'The staircase over channels', body };
}
