/** The page of a search, a pruning or a training. */
import { posix, win32 } from 'node:path';
import { formatShape } from '../graph/ops.js';
import type { Markup } from './html.js';
import { renderPage } from './page.js';
import { code, facts, folded, type Section } from './parts.js';
import { answersSection } from './run-answers.js';
import { architectureSection } from './run-architecture.js';
import { budgetSection, trainingSection } from './run-curves.js';
import { decisionsSection } from './run-decisions.js';
import { kernelsSection } from './run-kernels.js';
import { originSection } from './run-origin.js';
import { verdictSection } from './run-verdict.js';
import type { Run } from './run.js';
import { describeTask } from './scores.js';
import { counted, whole, withoutQueries } from './words.js';

const MOST_OPEN_CLASSES = 30;

/** A page gets sent around, and need not tell where its author keeps files. */
export function optionText(value: unknown): string {
  if (Array.isArray(value)) return value.map(optionText).join(', ');
  if (typeof value !== 'string') return JSON.stringify(value) ?? '';
  return posix.isAbsolute(value) || win32.isAbsolute(value) ? win32.basename(value) : withoutQueries(value);
}

export function optionFacts(options: Run['options']): Markup {
  return facts(Object.entries(options).map(([name, value]) => [name, code(optionText(value))]));
}

function setupSection({ result, options, architecture: { graph } }: Run): Section {
  const { data, seed, imagesSeen, backend, outputDifference } = result;
  const classes = data?.classNames ?? [];
  return {
    id: 'setup',
    title: 'Setup',
    body: [
      facts([
        ['Task', describeTask(result)],
        [
          'Input',
          graph.inputs.map(({ name, shape }) => `${formatShape(shape.slice(1))}, named "${name}"`).join(', '),
        ],
        [
          'Classes',
          classes.length > MOST_OPEN_CLASSES
            ? folded(whole(classes.length), classes.join(', '))
            : classes.join(', ') || data?.classes || undefined,
        ],
        ['Seed', seed],
        [
          data?.arrays ? 'Examples seen' : data?.shape?.length === 2 ? 'Signals seen' : 'Images seen',
          imagesSeen > 0 && whole(imagesSeen),
        ],
        ['Trained with', backend],
        [
          (result.int8 ?? result.float16) ? 'Export, in float32' : 'Export',
          outputDifference >= 0 &&
            `ONNX Runtime matches training ${outputDifference ? `within ${Number(outputDifference).toExponential(1)}` : 'exactly'}`,
        ],
      ]),
      folded(`All ${counted(Object.keys(options).length, 'option')}`, optionFacts(options)),
    ],
  };
}

/** Several devices of a fleet may share a profile. */
function withDevices({ result, ...run }: Run): Run {
  const targets = result.targets.map((target) =>
    target.device ? { ...target, profile: `${target.device} (${target.profile})` } : target,
  );
  return { ...run, result: { ...result, targets } };
}

export function runPage(stored: Run): string {
  const run = withDevices(stored);
  const { result, options, architecture } = run;
  const kind =
    result.original && !result.from ? 'Pruning' : options.space || result.from ? 'Search' : 'Training';
  const given = result.tasks?.map(({ name }) => name) ?? options.data;
  const data = given === undefined ? 'the bundled sample of Fashion-MNIST' : optionText(given);
  const summary = [
    kind === 'Search'
      ? `A search of ${result.from?.model ?? result.xd?.backbone.name ?? optionText(options.space)}`
      : `A ${kind.toLowerCase()} of ${architecture.graph.name}`,
    options.strategy !== undefined && ` by ${optionText(options.strategy)}`,
    `, on ${data}.`,
  ];
  const sections = [
    verdictSection,
    answersSection,
    originSection,
    architectureSection,
    kernelsSection,
    trainingSection,
    budgetSection,
    decisionsSection,
    setupSection,
  ];
  return renderPage({
    kind,
    name: run.name,
    summary,
    sections: sections.flatMap((section) => section(run) ?? []),
  });
}
