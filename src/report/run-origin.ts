/** For a search inside a trained model: what the result took from it, and how it stands to the simpler ways. */
import { formatShape } from '../graph/ops.js';
import { colorOf, figure, type Series } from './figure.js';
import type { Content } from './html.js';
import { layersOf } from './layers.js';
import { bar, BARS, code, facts, heading, remark, table, type Section } from './parts.js';
import type { FromFindings, FrontModel, TriedMember } from './result.js';
import type { Run } from './run.js';
import { compact, digits, whole } from './words.js';

const KINDS: Record<TriedMember['kind'], Pick<Series, 'name' | 'mark'>> = {
  whole: { name: 'The whole model at a lower resolution', mark: 'line' },
  exit: { name: 'Up to an earlier exit', mark: 'rings' },
  refitted: { name: 'Cut and refitted', mark: 'dots' },
};

function placeText({ size, exit }: Pick<TriedMember, 'size' | 'exit'>): string {
  return `${size ? `${size.join('x')}, ` : ''}up to ${exit}`;
}

function frontPart({ result }: Run, { tried, front }: FromFindings): Content {
  if (tried.length === 0) return false;
  const [isTimed, hasClasses] = [
    tried.every(({ ms }) => ms),
    tried.every(({ accuracy }) => accuracy !== undefined),
  ];
  const xOf = ({ ms, macs }: Pick<TriedMember, 'ms' | 'macs'>): number => (isTimed ? ms! : macs / 1e6);
  const yOf = ({ accuracy, loss }: TriedMember): number => (hasClasses ? 100 * accuracy! : loss);
  const sorted = tried.toSorted((a, b) => xOf(a) - xOf(b));
  const series = Object.entries(KINDS).map(([kind, key], index): Series => ({
    ...key,
    color: colorOf(index + 1),
    points: sorted.flatMap((each) =>
      each.kind === kind ? { x: xOf(each), y: yOf(each), label: placeText(each) } : [],
    ),
  }));
  const delivered = (front ?? [result]).flatMap(
    ({ targets, macs, metrics }: Pick<FrontModel, 'targets' | 'macs' | 'metrics'>) => {
      const ms = targets.find(({ budgetMs }) => budgetMs !== null)?.predictedMs ?? undefined;
      return hasClasses && (ms || !isTimed) ? { x: xOf({ ms, macs }), y: 100 * metrics.testAccuracy! } : [];
    },
  );
  return figure({
    title: 'The front beside the baselines',
    note: 'Untrained members are judged by a linear head, on each example in turn when it is fitted to the others.',
    x: { title: isTimed ? 'Predicted latency (ms)' : 'Millions of MACs', isLog: true },
    y: { title: hasClasses ? 'Accuracy (%)' : 'Mean square error, standardised' },
    series: [
      ...series,
      { name: 'Delivered, on the test split', mark: 'dots', color: colorOf(0), points: delivered },
    ],
    text: table(
      ['Member', 'Kind', isTimed ? 'Predicted (ms)' : 'M MACs', hasClasses ? 'Accuracy (%)' : 'Error'],
      sorted.map((each) => [placeText(each), KINDS[each.kind].name, digits(xOf(each)), digits(yOf(each))]),
    ),
  });
}

function layersPart({ architecture }: Run, { layers }: FromFindings): Content {
  const own = new Map(layersOf(architecture.graph).map((layer) => [layer.name, layer]));
  const last = layers.findLastIndex(({ name }) => own.has(name));
  return [
    heading('Layer by layer'),
    remark('Solid is the share of the weights that was kept.'),
    table(
      [
        'Layer',
        BARS,
        'Output before',
        'Output now',
        'Parameters before',
        'Parameters now',
        'MACs before',
        'MACs now',
      ],
      layers.map(({ name, output, params, macs }, at) => {
        const now = own.get(name);
        const share = (now?.params ?? 0) / params;
        const absence = at > last ? 'behind the exit' : 'skipped';
        return [
          code(name),
          bar(share, { rest: true }),
          output,
          now?.output ?? absence,
          whole(params),
          whole(now?.params ?? 0),
          compact(macs),
          compact(now?.macs ?? 0),
        ];
      }),
    ),
  ];
}

export function originSection(run: Run): Section | undefined {
  const { from } = run.result;
  if (!from) return undefined;
  const { model, size, exit, exits } = from;
  return {
    id: 'origin',
    title: 'From the original',
    body: [
      facts([
        ['Original', model],
        ['Resolution', size ? formatShape(size) : 'Its own'],
        ['The new head reads', [code(exit), `, exit ${exits.indexOf(exit) + 1} of ${exits.length}`]],
      ]),
      frontPart(run, from),
      layersPart(run, from),
    ],
  };
}
