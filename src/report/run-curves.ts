/** How the loss and the expected cost moved. */
import { formatMs, formatPercent } from '../support/numbers.js';
import type { Epoch } from '../train/epochs.js';
import { figure, type Axis, type Series } from './figure.js';
import type { Content } from './html.js';
import { beside, remark, type Section } from './parts.js';
import { epochsOf, type Run } from './run.js';
import { counted, digits } from './words.js';

type Step = NonNullable<Epoch['curve']>[number];

/** A loss that falls by more than this factor gets a logarithmic axis. */
const WIDEST_LINEAR = 30;
/** Curves are stored to four digits. */
const ROUNDING = 0.002;

export function epochAxis(epochs: Epoch[], title = 'Epoch'): Axis {
  return { title, min: 0, max: epochs.length, isWhole: true };
}

/** An epoch without a curve gives one point, at its end. */
function pointsOf(epochs: Epoch[], read: (step: Step) => number | undefined): Series['points'] {
  return epochs.flatMap((epoch, index) =>
    (epoch.curve?.length ? epoch.curve : [epoch]).flatMap((step, at, { length }) => {
      const y = read(step);
      return y === undefined ? [] : { x: index + (at + 1) / length, y };
    }),
  );
}

function lossFigure(title: string, epochs: Epoch[]): Content {
  if (epochs.length === 0) return false;
  const points = pointsOf(epochs, ({ loss }) => loss);
  const losses = points.map(({ y }) => y);
  const isLog = Math.min(...losses) > 0 && Math.max(...losses) > WIDEST_LINEAR * Math.min(...losses);
  return figure({
    title,
    note: `${counted(epochs.length, 'epoch')}; the last had a mean loss of ${digits(epochs.at(-1)!.loss)}.`,
    x: epochAxis(epochs),
    y: isLog ? { title: 'Training loss (log scale)', isLog } : { title: 'Training loss', min: 0 },
    series: [{ name: 'Loss', mark: 'line', color: 'c0', points }],
  });
}

export function trainingSection(run: Run): Section {
  const figures = [
    lossFigure('Search', epochsOf(run, 'search')),
    lossFigure(run.result.original ? 'Fine-tuning' : 'Final training', epochsOf(run, 'train')),
  ];
  return {
    id: 'training',
    title: 'Training',
    body: figures.some(Boolean) ? beside(figures) : remark('This run trained for no epochs.'),
  };
}

function costFigure({ result: { targets, limits, sparsity } }: Run, epochs: Epoch[]): Content {
  const x = epochAxis(epochs);
  const level = (name: string, y: number): Series => ({
    name,
    mark: 'guide',
    color: 'ink',
    points: [0, epochs.length].map((x) => ({ x, y })),
  });
  const timed = targets.filter(({ budgetMs }) => budgetMs !== null);
  const [times, shares] = [
    pointsOf(epochs, ({ expectedMs }) => expectedMs),
    pointsOf(epochs, ({ load }) => load && 100 * load),
  ];
  if (shares.length > 0 && (times.length === 0 || timed.length + limits.length > 1)) {
    return figure({
      title: sparsity ? 'Expected number of weights' : 'Expected cost',
      note: `It ended at ${formatPercent(shares.at(-1)!.y / 100)} of the ${timed.length + limits.length > 1 ? 'tightest ' : ''}budget.`,
      x,
      y: { title: 'Share of the budget (%)' },
      series: [level('Budget', 100), { name: 'Expected', mark: 'line', color: 'c0', points: shares }],
    });
  }
  if (times.length === 0 || timed.length === 0) return false;
  const [{ profile, budgetMs, measuredMs, predictedMs }] = timed;
  const finalMs = measuredMs ?? predictedMs;
  // A budget that is a share follows the machine's speed, so the verdict's can differ from the search's.
  const aimedMs = shares.length > 0 ? (100 * times.at(-1)!.y) / shares.at(-1)!.y : budgetMs!;
  const hasMoved = Math.abs(aimedMs / budgetMs! - 1) > ROUNDING;
  const lineMs = hasMoved ? aimedMs : budgetMs!;
  return figure({
    title: `Expected latency on ${profile}`,
    note: [
      `It ended at ${formatMs(times.at(-1)!.y)}.`,
      hasMoved &&
        ` The budget is a share, which came to ${formatMs(budgetMs!)} at the machine's speed in the final timing.`,
    ],
    x,
    y: { title: 'Latency (ms)' },
    series: [
      level(`Budget, ${formatMs(lineMs)}`, lineMs),
      { name: 'Expected', mark: 'line', color: 'c0', points: times },
      {
        name: `Final model, ${measuredMs === null ? 'predicted' : 'measured'}`,
        mark: 'dots',
        color: 'c1',
        points: finalMs === null || hasMoved ? [] : [{ x: epochs.length, y: finalMs }],
      },
    ],
  });
}

function lambdaFigure(epochs: Epoch[]): Content {
  const points = epochs.flatMap(({ lambda }, index) =>
    lambda === undefined ? [] : { x: index + 1, y: lambda },
  );
  return (
    points.some(({ y }) => y !== 0) &&
    figure({
      title: 'Pressure of the budget',
      note: [
        'λ, the weight of the cost in the loss, after each epoch.',
        points.some(({ y }) => y < 0) && ' Below 0, it spends what is left of the budget.',
      ],
      x: epochAxis(epochs),
      y: { title: 'λ', min: points.some(({ y }) => y < 0) ? undefined : 0 },
      series: [{ name: 'λ', mark: 'line', color: 'c3', points }],
    })
  );
}

function entropyFigure(epochs: Epoch[]): Content {
  const series = (['choices', 'gates'] as const)
    .map((kind, slot) => ({
      name: kind,
      mark: 'line' as const,
      color: (['c1', 'c2'] as const)[slot],
      points: epochs.flatMap(({ entropy }, index) =>
        entropy?.[kind] === undefined ? [] : { x: index + 1, y: entropy[kind] },
      ),
    }))
    .filter(({ points }) => points.length > 0);
  return (
    series.length > 0 &&
    figure({
      title: 'Entropy of the decisions',
      note: 'After each epoch. At 1 all options are equally likely, and at 0 the search is certain.',
      x: epochAxis(epochs),
      y: { title: 'Entropy', min: 0 },
      series,
    })
  );
}

export function budgetSection(run: Run): Section | undefined {
  const epochs = epochsOf(run, 'search');
  const figures = [costFigure(run, epochs), lambdaFigure(epochs), entropyFigure(epochs)];
  return figures.some(Boolean)
    ? { id: 'budget', title: 'Search against the budget', body: beside(figures) }
    : undefined;
}
