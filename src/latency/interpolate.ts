/**
 * Times for kernels that were not measured. Within a family, a sum of costs for padded work gives the trend and its
 * staircase; kriging over the nearest measured kernels then corrects it for caches and tiles.
 */
import { dot, grouped, mean, product, sum } from '../support/numbers.js';
import { featuresOf, PROPORTIONAL, type Features } from './features.js';
import { parseKey, partsOf, withoutWidths } from './keys.js';
import { isPointwise, labelsOf } from './labels.js';
import { distance, fitCosts, krige, type Sample } from './regression.js';
import { COMMON, type Table } from './table.js';
import { numbers } from './window.js';

export interface Interpolation {
  latencyMs: number;
  /** The standard deviation of its relative error, by the fit. */
  doubt: number;
}

interface Point extends Features {
  ms: number;
  errorMs: number;
}

/** Channel blocks that runtimes use. */
const BLOCKS = [4, 8, 16];
const FEWEST_POINTS = 4;
/** A family has about as many terms, which fewer points cannot tell apart. */
const ENOUGH_POINTS = 10;
/** No size may lie further than this factor outside the measured ones of its family. */
const MOST_EXTRAPOLATION = 2;
/** The exception is a smaller kernel that costs under this many floors, which is about half an empty call. */
const NEGLIGIBLE = 10;
/** An op's cost for each element is trusted up to this many times the second largest result that it was measured on. */
const MOST_OP_EXTRAPOLATION = 16;
/** Nor may the nearest measured kernel be further away than this, in doublings, unless the kernel is a tiny one that costs as little. */
const MOST_DISTANCE = 4;
/** These come from cross-validation within tables, whose errors hardly move with any of them. */
const NEIGHBOURS = 24;
const REACH = 6;
const LEAST_NOISE = 0.03;
const RIDGE = 1e-3;
/** Where nearly all of a family stand beside layers, its own work must not pass for the change of layout. */
const LAYOUT = { terms: ['fromLayer', 'toLayer'], ridge: 0.03 };
/** One instruction for each element, after a layer. */
const SIMPLEST_OPS = ['+Relu', '+Clip', '+Add'];
/** Without a layer before it, each of these is one pass over the memory, whatever its other operand. */
const ARITHMETIC = /^(\+?)(Add|Sub|Mul)(\(.*\))?$/;
/** How far apart a difference in one pointwise op sets two kernels. */
const OP_DISTANCE = 0.3;

/** Where nothing is near, a table of `common` kernels answers roughly. These cost about one pass over the memory. */
const CHEAP_OPS =
  /^(Add|Sub|Mul|Neg|Abs|Relu|Clip|Min|Max|Sum|BatchNormalization|Transpose|DequantizeLinear)$/;
const ROUGH = { extrapolation: 4, doubt: 0.4 };

/** The trend of a family. `floorMs` keeps kernels that cost next to nothing from ruling a fit of relative errors. */
class Trend {
  private readonly names: string[];
  private readonly costs: number[];
  readonly residuals: number[];

  constructor(
    points: Point[],
    private readonly floorMs: number,
  ) {
    this.names = [...new Set(points.flatMap(({ terms }) => Object.keys(terms)))];
    const times = points.map(({ ms }) => ms + floorMs);
    this.costs = fitCosts(
      points.map((point) => this.rowOf(point)),
      times,
      this.names.map((name) => (LAYOUT.terms.includes(name) ? LAYOUT.ridge : RIDGE)),
    );
    this.residuals = points.map((point, index) => Math.log(times[index] / this.at(point)));
  }

  private rowOf({ terms }: Features): number[] {
    return this.names.map((name) => terms[name] ?? 0);
  }

  /** With the floor. */
  at(features: Features): number {
    return Math.max(this.floorMs, dot(this.rowOf(features), this.costs));
  }
}

class Family {
  private readonly trend: Trend;
  private readonly ops: string[];
  /** For each of those ops, the most elements that it may be asked about. */
  private readonly reaches: Map<string, number>;
  private readonly samples: Sample[];
  private readonly spread: number;
  private readonly bounds: [number, number][];

  constructor(
    points: Point[],
    private readonly floorMs: number,
  ) {
    this.trend = new Trend(points, floorMs);
    this.ops = [...new Set(points.flatMap(({ pointwise }) => pointwise))];
    this.reaches = new Map(
      this.ops.map((op) => {
        const sizes = points.flatMap(({ pointwise, elements }) => (pointwise.includes(op) ? elements : []));
        const reach = MOST_OP_EXTRAPOLATION * (sizes.sort((a, b) => b - a)[1] ?? 0);
        return [op, reach < PROPORTIONAL.elements ? reach : Infinity];
      }),
    );
    // Few points fit closely by luck.
    this.spread = Math.sqrt(mean(this.trend.residuals.map((value) => value ** 2)) + 0.1 / points.length);
    this.samples = points.map((point, index) => ({
      place: this.placeOf(point),
      value: this.trend.residuals[index],
      noise: LEAST_NOISE + (point.errorMs / (point.ms + floorMs) / this.spread) ** 2,
    }));
    this.bounds = points[0].sizes.map((_, axis) =>
      points.reduce<[number, number]>(
        ([low, high], { sizes }) => [Math.min(low, sizes[axis]), Math.max(high, sizes[axis])],
        [Infinity, 0],
      ),
    );
  }

  private placeOf({ place, pointwise }: Features): number[] {
    return [...place, ...this.ops.map((op) => (pointwise.includes(op) ? OP_DISTANCE : 0))];
  }

  /** Where one of the simplest ops was never measured in this family, another of them stands in for it. */
  private withKnownOps(features: Features): Features {
    const isKnown = (op: string): boolean => features.elements <= (this.reaches.get(op) ?? 0);
    const standInFor = (op: string): string | undefined => {
      if (SIMPLEST_OPS.includes(op)) return SIMPLEST_OPS.find(isKnown);
      return features.family === 'pointwise' ? op.replace(ARITHMETIC, '$1Add') : undefined;
    };
    const pointwise = features.pointwise.map((op) => (isKnown(op) ? op : (standInFor(op) ?? op)));
    const terms = { ...features.terms };
    for (const op of [...features.pointwise, ...pointwise]) terms[op] = 0;
    for (const op of pointwise) terms[op] += features.elements;
    return { ...features, pointwise, terms };
  }

  /** Those of its pointwise ops that were not measured here at such a size. */
  unknownOps(asked: Features): string[] {
    const { pointwise, elements } = this.withKnownOps(asked);
    return asked.pointwise.filter((_, index) => elements > (this.reaches.get(pointwise[index]) ?? 0));
  }

  /** Whether it lies within the sizes and the ops that were measured. Roughly, any smaller one does. */
  spans(asked: Features, isRough = false): boolean {
    const { sizes } = asked;
    const most = isRough ? ROUGH.extrapolation : MOST_EXTRAPOLATION;
    if (this.bounds.some(([, high], axis) => sizes[axis] > high * most)) return false;
    if (this.unknownOps(asked).length > 0) return false;
    const isTooSmall = this.bounds.some(([low], axis) => sizes[axis] < low / MOST_EXTRAPOLATION);
    return isRough || !isTooSmall || this.isNegligible(this.withKnownOps(asked));
  }

  private isNegligible(features: Features): boolean {
    return this.trend.at(features) <= NEGLIGIBLE * this.floorMs;
  }

  at(asked: Features, isRough = false): Interpolation | undefined {
    if (!this.spans(asked, isRough)) return undefined;
    const features = this.withKnownOps(asked);
    const place = this.placeOf(features);
    const nearest = this.samples
      .map((sample) => ({ sample, away: distance(sample.place, place) }))
      .sort((a, b) => a.away - b.away)
      .slice(0, NEIGHBOURS);
    if (nearest[0].away > MOST_DISTANCE && !isRough && !(features.isTiny && this.isNegligible(features)))
      return undefined;
    const { value, unknown } = krige(
      nearest.map(({ sample }) => sample),
      place,
      REACH,
    );
    const latencyMs = Math.max(0, this.trend.at(features) * Math.exp(value) - this.floorMs);
    return { latencyMs, doubt: this.spread * Math.sqrt(unknown) };
  }
}

function pointsByFamily({ kernels, profile }: Table, block: number, prefix = ''): Map<string, Point[]> {
  const points = Object.entries(kernels).flatMap(([key, { latencyMs, errorMs = 0, cpuFallback }]) => {
    // A kernel that left the accelerator says nothing of those that stay on it.
    const features = key.startsWith(prefix) && !cpuFallback && featuresOf(key, block, profile.precision);
    if (!features) return [];
    return [features.family, features.kin ?? []]
      .flat()
      .map((family) => ({ ...features, family, ms: latencyMs, errorMs }));
  });
  return grouped(points, ({ family }) => family);
}

/** The key of a kernel's first op alone, and that of the pointwise ops after it. */
function splitKey(key: string, block: number): string[] | undefined {
  const { ops, fields } = parseKey(key);
  const count = ops.findLastIndex((op) => !isPointwise(op)) + 1;
  const head = [ops.slice(0, count).join('+'), ...key.split(' ').slice(1)].join(' ');
  const features = count > 0 && count < ops.length && fields.out && featuresOf(head, block);
  if (!features) return undefined;
  const side = Math.max(1, Math.round(Math.sqrt(features.elements / Number(fields.out))));
  const rest = key.split(' ').filter((field) => /^(type|plain)=/.test(field));
  return [head, [ops.slice(count).join('+'), `in=${fields.out}x${side}x${side}`, ...rest].join(' ')];
}

export function floorMsOf({ callMs, referenceMs }: Table): number {
  return Math.max(callMs / 20, referenceMs / 1000);
}

/** The block of channels that explains a table's convolutions best. */
export function fitChannelBlock(table: Table): number {
  const misfits = BLOCKS.map((block) => {
    const families = [...pointsByFamily(table, block, 'Conv').values()];
    return sum(families.flatMap((points) => new Trend(points, floorMsOf(table)).residuals).map(Math.abs));
  });
  return BLOCKS[misfits.indexOf(Math.min(...misfits))];
}

export class Interpolator {
  private readonly floorMs: number;
  private readonly precision: Table['profile']['precision'];
  /** The table has surveyed usual kernels, and so stands for what any of them costs. */
  private readonly isGeneric: boolean;
  /** The layers whose widths it has surveyed. A survey ends once it is sure, and may not have met the rarest. */
  private readonly surveyedLayers: Set<string>;
  private readonly points: Map<string, Point[]>;
  private readonly families = new Map<string, Family>();
  private readonly answers = new Map<string, Interpolation | undefined>();

  constructor(
    table: Table,
    readonly block = table.channelBlock ?? fitChannelBlock(table),
  ) {
    this.floorMs = floorMsOf(table);
    this.precision = table.profile.precision;
    this.isGeneric = table.surveyed?.some((name) => name.startsWith(COMMON)) ?? false;
    this.surveyedLayers = new Set(
      table.surveyed?.length ? Object.keys(table.kernels).map(withoutWidths) : [],
    );
    this.points = pointsByFamily(table, block);
  }

  private family(name: string): Family | undefined {
    const points = this.points.get(name) ?? [];
    if (points.length >= FEWEST_POINTS && !this.families.has(name))
      this.families.set(name, new Family(points, this.floorMs));
    return this.families.get(name);
  }

  /** Does now what would otherwise be done as questions come. */
  fitAll(): void {
    for (const name of this.points.keys()) this.family(name);
  }

  private whole(key: string): Interpolation | undefined {
    const features = featuresOf(key, this.block, this.precision);
    if (!features) return undefined;
    return this.family(features.family)?.at(features) ?? this.family(features.kin ?? '')?.at(features);
  }

  /** A layer with an activation that was never measured after it costs the two apart. */
  private inParts(key: string): Interpolation | undefined {
    if (partsOf(key).length > 1) return undefined;
    const parts = splitKey(key, this.block)?.map((part) => this.whole(part));
    if (!parts?.every((part) => part !== undefined)) return undefined;
    return {
      latencyMs: sum(parts.map(({ latencyMs }) => latencyMs)),
      doubt: 2 * Math.max(...parts.map(({ doubt }) => doubt)),
    };
  }

  /** A pointwise op as a pass of its own over so many values, in the nearest form that was measured. */
  private pass(label: string, elements: number): Interpolation | undefined {
    const [, form, op] = /^\+?((\w+).*)$/.exec(label) ?? [];
    const side = Math.max(1, Math.round(Math.sqrt(elements / 16)));
    for (const each of [form, op, `${op}(const-scalar)`, ...(CHEAP_OPS.test(op) ? ['Add'] : [])]) {
      const features = featuresOf(`${each} in=16x${side}x${side} plain=in,out`, this.block, this.precision);
      const time = features && this.family(features.family)?.at(features, true);
      if (time) return time;
    }
    return undefined;
  }

  /** By its family's trend alone, with a pass for each pointwise op that the family does not know. */
  private roughly(key: string): Interpolation | undefined {
    const mayGuess = this.isGeneric || this.surveyedLayers.has(withoutWidths(key));
    if (!mayGuess || partsOf(key).length > 1) return undefined;
    const { ops, fields } = parseKey(key);
    const features = featuresOf(key, this.block, this.precision);
    const family = features && (this.family(features.family) ?? this.family(features.kin ?? ''));
    const { labels } = labelsOf(ops, fields);
    let parts: (Interpolation | undefined)[];
    if (labels.every((label) => isPointwise(label) || CHEAP_OPS.test(label))) {
      const elements = Number(fields.batch ?? 1) * product(numbers(fields.in ?? fields.length) ?? []) || 1;
      parts = labels.map((label) => this.pass(label, features?.elements ?? elements));
    } else if (family) {
      const unknown = family.unknownOps(features);
      const terms = { ...features.terms, ...Object.fromEntries(unknown.map((op) => [op, 0])) };
      const pointwise = features.pointwise.filter((op) => !unknown.includes(op));
      parts = [
        family.at({ ...features, terms, pointwise }, true),
        ...unknown.map((op) => this.pass(op, features.elements)),
      ];
    } else return undefined;
    if (!parts.every((part) => part !== undefined)) return undefined;
    return { latencyMs: sum(parts.map(({ latencyMs }) => latencyMs)), doubt: ROUGH.doubt };
  }

  /** Whether enough kernels lie around it. This is a quick look, which may miss that all are far. */
  spans(key: string): boolean {
    const features = featuresOf(key, this.block, this.precision);
    const isEnough = (name = ''): boolean =>
      (this.points.get(name)?.length ?? 0) >= ENOUGH_POINTS && this.family(name)!.spans(features!);
    return features !== undefined && (isEnough(features.family) || isEnough(features.kin));
  }

  /** Undefined where nothing near enough was measured. */
  at(key: string): Interpolation | undefined {
    if (!this.answers.has(key))
      this.answers.set(key, this.whole(key) ?? this.inParts(key) ?? this.roughly(key));
    return this.answers.get(key);
  }
}
