/**
 * Times for kernels that were not measured. Within a family, a sum of costs for padded work gives the trend and its
 * staircase; kriging over the nearest measured kernels then corrects it for caches and tiles.
 */
import { dot, grouped, mean, sum } from '../support/numbers.js';
import { featuresOf, PROPORTIONAL, type Features } from './features.js';
import { parseKey, partsOf } from './keys.js';
import { isPointwise } from './labels.js';
import { distance, fitCosts, krige, type Sample } from './regression.js';
import type { Table } from './table.js';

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
/** One instruction for each element, after a layer. */
const SIMPLEST_OPS = ['+Relu', '+Clip', '+Add'];
/** Without a layer before it, each of these is one pass over the memory, whatever its other operand. */
const ARITHMETIC = /^(\+?)(Add|Sub|Mul)(\(.*\))?$/;
/** How far apart a difference in one pointwise op sets two kernels. */
const OP_DISTANCE = 0.3;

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
      RIDGE,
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

  at(asked: Features): Interpolation | undefined {
    const features = this.withKnownOps(asked);
    const { sizes, pointwise, elements } = features;
    const isTooLarge = this.bounds.some(([, high], axis) => sizes[axis] > high * MOST_EXTRAPOLATION);
    const isTooSmall = this.bounds.some(([low], axis) => sizes[axis] < low / MOST_EXTRAPOLATION);
    const isNegligible = this.trend.at(features) <= NEGLIGIBLE * this.floorMs;
    if (isTooLarge || (isTooSmall && !isNegligible)) return undefined;
    if (pointwise.some((op) => elements > (this.reaches.get(op) ?? 0))) return undefined;
    const place = this.placeOf(features);
    const nearest = this.samples
      .map((sample) => ({ sample, away: distance(sample.place, place) }))
      .sort((a, b) => a.away - b.away)
      .slice(0, NEIGHBOURS);
    if (nearest[0].away > MOST_DISTANCE && !(isNegligible && features.isTiny)) return undefined;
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

function floorMsOf({ callMs, referenceMs }: Table): number {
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
  private readonly points: Map<string, Point[]>;
  private readonly families = new Map<string, Family>();
  private readonly answers = new Map<string, Interpolation | undefined>();

  constructor(
    table: Table,
    readonly block = table.channelBlock ?? fitChannelBlock(table),
  ) {
    this.floorMs = floorMsOf(table);
    this.precision = table.profile.precision;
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

  /** Undefined where nothing near enough was measured. */
  at(key: string): Interpolation | undefined {
    if (!this.answers.has(key)) this.answers.set(key, this.whole(key) ?? this.inParts(key));
    return this.answers.get(key);
  }
}
