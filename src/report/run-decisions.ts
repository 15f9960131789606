/** How the search's beliefs moved, epoch by epoch. */
import { countKept } from '../graph/sparsity.js';
import { formatPercent } from '../support/numbers.js';
import type { Epoch } from '../train/epochs.js';
import { asText, colorOf, COLORS, figure, legend, type Series } from './figure.js';
import { html, type Content } from './html.js';
import { beside, code, heading, remark, table, textColumn, type Section } from './parts.js';
import { epochAxis } from './run-curves.js';
import { epochsOf, type Run } from './run.js';

/** Where options outnumber the colours, each chart has colours for this many of its own. */
const NAMED_OPTIONS = 4;
const THIRDS = ['First third of the network', 'Middle third', 'Last third'];

/** In percent. A resumed run of an earlier release has only its later epochs. */
function course(epochs: Epoch[], read: (epoch: Epoch) => number | undefined): Series['points'] {
  return epochs.flatMap((epoch, index) => {
    const share = read(epoch);
    return share === undefined ? [] : { x: index + 1, y: 100 * share };
  });
}

function written(points: Series['points']): string {
  return points.map(({ y }) => Math.round(y)).join(', ');
}

function choicesPart({ architecture }: Run, epochs: Epoch[]): Content {
  const last = Object.entries(epochs.at(-1)?.probabilities ?? {});
  if (last.length === 0) return false;
  const names = [...new Set(last.flatMap(([, options]) => Object.keys(options)))];
  const sharesColors = names.length <= COLORS;
  const decisions = last.map(([decision, options]) => {
    const taken = architecture.choices[decision];
    const ranked = Object.keys(options).sort((a, b) => options[b] - options[a]);
    const colored = sharesColors ? names : [...new Set([taken, ...ranked])].slice(0, NAMED_OPTIONS);
    const series = Object.keys(options).map((name): Series => ({
      name,
      mark: name === taken ? 'line' : 'thin',
      color: colored.includes(name) ? colorOf(colored.indexOf(name)) : 'faint',
      // Every search starts with no preference.
      points: [
        { x: 0, y: 100 / Object.keys(options).length },
        ...course(epochs, ({ probabilities }) => probabilities?.[decision]?.[name]),
      ],
    }));
    const [likeliest] = ranked;
    const rival =
      options[likeliest] > options[taken] ? `; ${likeliest} had ${formatPercent(options[likeliest])}` : '';
    return { decision, taken, series, note: `${formatPercent(options[taken] ?? 0)} at the end${rival}` };
  });
  const highest = Math.max(
    ...decisions.flatMap(({ series }) => series.flatMap(({ points }) => points.map(({ y }) => y))),
  );
  const y = { title: 'Probability (%)', min: 0, max: Math.min(100, 10 * Math.ceil(highest / 10)) };
  const figures = decisions.map(({ decision, taken, series, note }) =>
    figure({
      title: `${decision}: ${taken}`,
      note,
      x: epochAxis(epochs),
      y,
      series,
      keys: sharesColors ? [] : series.filter(({ color }) => color !== 'faint'),
      text: false,
    }),
  );
  const rows = decisions.flatMap(({ decision, series }) =>
    series.map(({ name, points }) => [`${decision}: ${name}`, written(points)]),
  );
  return [
    heading('Choices'),
    remark('The bold line is the option that was kept. To fit the budget, it need not be the likeliest.'),
    sharesColors && legend(names.map((name, index) => ({ name, mark: 'line', color: colorOf(index) }))),
    beside(figures, 'small'),
    asText(table(['Option', textColumn('Probability at the start and after each epoch (%)')], rows)),
  ];
}

function gatesPart({ architecture: { widths = {}, masks } }: Run, epochs: Epoch[]): Content {
  const kept = new Map(
    masks
      ? [...masks].map(([name, mask]) => [name, countKept(mask) / mask.length])
      : Object.entries(widths).map(([name, { kept, of }]) => [name, kept / of]),
  );
  // Groups of options that were not taken say nothing about this network.
  const names = Object.keys(epochs.at(-1)?.openShares ?? {}).filter((name) => kept.has(name));
  if (names.length === 0) return false;
  const series = names.map((name, index): Series => ({
    name,
    mark: 'thin',
    color: colorOf(Math.floor((THIRDS.length * index) / names.length)),
    points: course(epochs, ({ openShares }) => openShares?.[name]),
  }));
  const [title, row] = masks ? ['Weights', 'layer'] : ['Channels', 'group'];
  const keys = THIRDS.map((name, index) => ({ name, mark: 'dots' as const, color: colorOf(index) }));
  const expected = { title: 'Expected to stay (%)', min: 0, max: 100 };
  const ends = keys.map((key) => ({
    ...key,
    points: series
      .filter(({ color }) => color === key.color)
      .map(({ name, points }) => ({ x: points.at(-1)!.y, y: 100 * kept.get(name)!, label: name })),
  }));
  const rows = series.map(({ name, points }) => [
    code(name),
    written(points),
    formatPercent(kept.get(name)!),
  ]);
  return [
    heading(title),
    beside([
      figure({
        title: 'The gates, epoch by epoch',
        note: `One line for each ${row}.`,
        x: epochAxis(epochs),
        y: expected,
        series,
        keys,
        text: false,
      }),
      figure({
        title: 'From the gates to the final network',
        note: html`A ${row} off the diagonal was changed to fit the budget${!masks && ' or a fast width'}.`,
        x: expected,
        y: { ...expected, title: 'Kept (%)' },
        series: [
          { name: 'As expected', mark: 'guide', color: 'faint', points: [0, 100].map((x) => ({ x, y: x })) },
          ...ends,
        ],
        keys: [],
        text: false,
      }),
    ]),
    asText(table([title, textColumn('Expected to stay after each epoch (%)'), 'Kept'], rows)),
  ];
}

export function decisionsSection(run: Run): Section | undefined {
  const epochs = epochsOf(run, 'search');
  if (epochs.length === 0) return undefined;
  const parts = [choicesPart(run, epochs), gatesPart(run, epochs)].filter(Boolean);
  const lack = remark(
    'This run holds no record of that: its strategy decides in one step, or an earlier release made it.',
  );
  return { id: 'decisions', title: 'How the decisions settled', body: parts.length > 0 ? parts : lack };
}
