/** What the network is, and what was kept and cut on the way to it. */
import { countKept } from '../graph/sparsity.js';
import { describeCells } from '../spaces/cell.js';
import { formatPercent, grouped, sum } from '../support/numbers.js';
import { html, type Content } from './html.js';
import { layersOf, type Layer } from './layers.js';
import { bar, BARS, code, folded, heading, remark, table, textColumn, type Section } from './parts.js';
import { epochsOf, type Run } from './run.js';
import { compact, counted, whole } from './words.js';

/** A longer list of layers stays folded, even where it is all that there is to show. */
const MOST_OPEN_LAYERS = 40;
/** In a space of the user's, the same names may mean something else. */
const MBCONV_SPACES = ['mbconv', 'mobilenet', 'proxyless'];

function cellsPart({ architecture }: Run, layers: Layer[]): Content {
  const nodes = describeCells(architecture.choices);
  if (nodes.length === 0) return false;
  const stack = [...grouped(layers, ({ name }) => /^cell\d+(?=\/)/.exec(name)?.[0] ?? '')].flatMap(
    ([cell, own]) =>
      cell
        ? [
            [
              cell,
              own.at(-1)!.output,
              whole(sum(own.map(({ params }) => params))),
              whole(sum(own.map(({ macs }) => macs))),
            ],
          ]
        : [],
  );
  return [
    heading('Cells'),
    remark(
      'A cell reads the two before it, earlier and previous. A cell that no later one reads is left out.',
    ),
    table(
      ['Node', textColumn('Computes'), textColumn('Read by')],
      nodes.map(({ kind, name, formula, isLoose }) => [
        `${kind}/${name}`,
        code(formula),
        isLoose ? 'The output' : 'Later nodes',
      ]),
    ),
    table(['Cell', 'Output', 'Parameters', 'MACs'], stack),
  ];
}

function choicesPart(run: Run, layers: Layer[]): Content {
  const choices = Object.entries(run.architecture.choices);
  if (choices.length === 0) return false;
  const offered = new Map(Object.entries(epochsOf(run, 'search').at(-1)?.probabilities ?? {}));
  const rows = choices.map(([decision, taken]) => {
    const options = Object.keys(offered.get(decision) ?? { [taken]: 1 });
    const own = layers.filter(({ name }) => name.startsWith(`${decision}/`));
    return [
      decision,
      html`<span class="options"
        >${options.map((option) => (option === taken ? html`<b>${option}</b>` : html`<s>${option}</s>`))}</span
      >`,
      own.at(-1)?.output ?? '–',
      whole(sum(own.map(({ params }) => params))),
      whole(sum(own.map(({ macs }) => macs))),
    ];
  });
  const example =
    MBCONV_SPACES.includes(run.architecture.graph.name) &&
    choices.map(([, taken]) => /^k(\d+)e(\d+)$/.exec(taken)).find(Boolean);
  return [
    heading('Blocks'),
    remark([
      offered.size > 0 ? 'Blue was kept, and grey was cut.' : 'The option that each block kept.',
      example &&
        ` ${example[0]} is an inverted bottleneck with a ${example[1]}x${example[1]} kernel and an expansion of ${example[2]}.`,
    ]),
    table(['Block', textColumn(offered.size > 0 ? 'Options' : 'Kept'), 'Output', 'Parameters', 'MACs'], rows),
  ];
}

function keptPart(title: string, row: string, parts: { name: string; kept: number; of: number }[]): Content {
  if (parts.length === 0) return false;
  const [kept, all] = [sum(parts.map((part) => part.kept)), sum(parts.map(({ of }) => of))];
  const gone = parts.filter((part) => part.kept === 0).length;
  return [
    heading(title),
    remark([
      `${whole(kept)} of ${whole(all)} ${title.toLowerCase()} were kept (${formatPercent(kept / all)}), in ${counted(parts.length, row.toLowerCase())}.`,
      gone > 0 && ` ${whole(gone)} lost all, and ${gone === 1 ? 'is' : 'are'} gone.`,
      ' Solid is kept, and hatched is cut.',
    ]),
    table(
      [row, BARS, 'Kept', 'Cut', 'Share kept'],
      parts.map(({ name, kept, of }) => [
        code(name),
        bar(kept / of, { rest: true }),
        whole(kept),
        whole(of - kept),
        formatPercent(kept / of),
      ]),
    ),
  ];
}

export function architectureSection(run: Run): Section {
  const { graph, widths = {}, masks = [] } = run.architecture;
  const layers = layersOf(graph);
  const decided = [
    cellsPart(run, layers) || choicesPart(run, layers),
    keptPart(
      'Channels',
      'Group',
      Object.entries(widths).map(([name, width]) => ({ name, ...width })),
    ),
    keptPart(
      'Weights',
      'Layer',
      [...masks].map(([name, mask]) => ({ name, kept: countKept(mask), of: mask.length })),
    ),
  ].filter(Boolean);
  const list = table(
    ['Layer', textColumn('Ops'), 'Output', 'Parameters', 'MACs'],
    layers.map(({ name, key, output, params, macs }) => [
      code(name),
      key.split(' ')[0],
      output,
      whole(params),
      whole(macs),
    ]),
  );
  return {
    id: 'architecture',
    title: 'Architecture',
    body: [
      decided.length > 0
        ? decided
        : remark(
            `${run.result.dnarch ? '' : 'Nothing was cut. '}The network has ${counted(layers.length, 'layer')} and ${compact(run.result.params)} parameters.`,
          ),
      decided.length === 0 && layers.length <= MOST_OPEN_LAYERS
        ? list
        : folded(`All ${counted(layers.length, 'layer')}`, list),
    ],
  };
}
