/** A manifest as text for people: for the terminal, and as the model card in the bundle. */
import { describeLayers } from '../onnx/layer-choice.js';
import type { Manifest } from '../onnx/manifest.js';
import { verdictRows } from '../quality/grade.js';
import { scoreRows } from '../report/scores.js';
import { disturbanceRows, verdictText } from '../report/words.js';
import { formatAmount } from '../search/budget.js';
import { formatMs, formatPercent } from '../support/numbers.js';
import { escapedAll } from '../support/escape.js';

export type Facts = Omit<Manifest, 'contents'>;
type Row = [label: string, text: string];

function describePort({ name, type, shape }: Facts['inputs'][number]): string {
  const sizes = shape && (shape.map((size) => (size === '' ? '?' : size)).join(' x ') || 'scalar');
  return [name, type, sizes].filter(Boolean).join('  ');
}

function describeTest(
  { images, data, measuredBy }: Omit<NonNullable<Facts['accuracy']>, 'top1'>,
  noun: string,
): string {
  const count = images === null ? 'the' : images.toLocaleString('en');
  return `on ${count} test ${noun} of ${data}${measuredBy === 'run' ? ', as the run found' : ''}`;
}

function listScores({ accuracy, ...test }: NonNullable<Facts['quality']>['scores']): string {
  const rows = scoreRows({ metrics: { test, testAccuracy: null, validationAccuracy: null } });
  const positions = accuracy === undefined ? [] : [`${formatPercent(accuracy)} of positions right`];
  return [...rows.map(({ label, test }) => `${label} ${test}`), ...positions].join(', ');
}

function qualityRows({ quality }: Facts, noun: string): Row[] {
  if (!quality) return [];
  const rows: Row[] = [['Scores', `${listScores(quality.scores)} ${describeTest(quality, noun)}`]];
  return quality.float32 ? [...rows, ['', `in float32: ${listScores(quality.float32)}`]] : rows;
}

function accuracyRows({ accuracy, int8 }: Facts, noun: string): Row[] {
  if (!accuracy)
    return typeof int8?.outputError === 'number'
      ? [['Error', `int8 changes the outputs by ${formatPercent(int8.outputError)}`]]
      : [];
  const rows: Row[] = [['Accuracy', `${formatPercent(accuracy.top1)} ${describeTest(accuracy, noun)}`]];
  if (typeof int8?.top1Lost !== 'number') return rows;
  const change = `${int8.top1Lost < 0 ? 'gains' : 'loses'} ${Math.abs(100 * int8.top1Lost).toFixed(2)} points`;
  return [...rows, ['', `int8 ${change} against float32's ${formatPercent(int8.float32Top1!)}`]];
}

function targetRows(target: Facts['targets'][number]): Row[] {
  const { profile, device, batch, measuredMs, float32Ms, budgetMs, met, checks } = target;
  const rows: Row[] = [['Target', `${profile}: ${device.description}`]];
  if (measuredMs !== null) {
    const against = float32Ms
      ? `, ${formatPercent(measuredMs / float32Ms)} of float32's ${formatMs(float32Ms)}`
      : '';
    rows.push([
      '  Measured',
      `${formatMs(measuredMs)}${batch && batch > 1 ? ` for a batch of ${batch}` : ''}${against}`,
    ]);
  }
  rows.push(...disturbanceRows(target));
  if (budgetMs !== null) rows.push(['  Budget', `${formatMs(budgetMs)}: ${verdictText(met)}`]);
  const load = ({ difference, tolerance }: (typeof checks)[number]): number => difference / tolerance || 0;
  const [worst] = checks.toSorted((a, b) => load(b) - load(a));
  const outputs = worst && `within ${worst.difference} of the reference, where ${worst.tolerance} is allowed`;
  return [...rows, ['  Outputs', outputs ?? 'none could be compared']];
}

function runRows({ profile, budgetMs, measuredMs, predictedMs, met }: Facts['runTargets'][number]): Row[] {
  const ms = measuredMs ?? predictedMs;
  if (budgetMs === null || ms === null) return [];
  const time = `${measuredMs === null ? 'predicted' : 'measured'} ${formatMs(ms)}`;
  return [['In the run', `${profile}: ${time} for a budget of ${formatMs(budgetMs)}: ${verdictText(met)}`]];
}

export function summaryOf(facts: Facts): string {
  const { bytes, precision, opset, inputs, outputs, targets, limits, runTargets, task, mask } = facts;
  const noun = facts.preprocessing ? 'images' : facts.text?.sample ? 'texts' : 'examples';
  const tasks: Row[] =
    task && task !== 'classification' ? [['Task', mask ? `${task}, with the ${mask} mask` : task]] : [];
  const rows: Row[] = [
    ['Model', `${precision}${opset ? `, opset ${opset}` : ''}, ${bytes.toLocaleString('en')} bytes`],
    ...(facts.int8?.layers ? [['Layers', describeLayers(facts.int8.layers)] satisfies Row] : []),
    ...tasks,
    ...inputs.map((port): Row => ['Input', describePort(port)]),
    ...outputs.map((port): Row => [
      'Output',
      `${describePort(port)}${port.scores ? `  (${port.scores})` : ''}`,
    ]),
    ...(facts.text
      ? [
          [
            'Length',
            `${facts.text.length} tokens${facts.text.isFixed ? '' : ' in the checks and times; the model takes other lengths too'}`,
          ] satisfies Row,
        ]
      : []),
    ...qualityRows(facts, noun),
    ...accuracyRows(precision === 'float32' ? { ...facts, int8: null } : facts, noun),
    ...verdictRows(facts.qualityCheck),
    ...targets.flatMap(targetRows),
    ...limits.map(({ unit, budget, value, met }): Row => [
      'Budget',
      `${formatAmount(budget, unit)}: ${verdictText(met)}, with ${value.toLocaleString('en')}`,
    ]),
    ...runTargets.flatMap(runRows),
  ];
  return rows.map(([label, text]) => `${label.padEnd(12)}${text}`).join('\n');
}

/** Indented, so that names from a user's files stay text. */
function verbatim(text: string): string {
  return text
    .split('\n')
    .map((line) => `    ${line}`)
    .join('\n');
}

function textSections(hasConfig: boolean): string[] {
  const own = [
    '## Running a text',
    verbatim(
      'npm install --prefix . onnxruntime-web @huggingface/tokenizers\nnode example-node.mjs "A text"',
    ),
  ];
  if (!hasConfig) return own;
  return [
    ...own,
    "Transformers.js loads this folder as a local model. `config.json` is the original's, whose sizes a pruned model no longer has.",
    verbatim("const run = await pipeline(TASK, '/path/to/this/folder', { subfolder: '' });"),
  ];
}

/** `hasConfig` says that the bundle has the `config.json` of a model of Transformers. */
export function modelCard(given: Facts, hasConfig = false): string {
  const facts = escapedAll(given);
  const { preprocessing, inputs, outputs, classNames, sha256, versions, sample } = facts;
  const meanings = outputs.flatMap(({ description }) => description ?? []);
  return `${[
    '# Model card',
    `Trimtab ${versions.trimtab} wrote this bundle. \`manifest.json\` holds all of this page, and more, for programs.`,
    verbatim(`${summaryOf(facts)}\nSHA-256     ${sha256}`),
    '## Preparing the input',
    preprocessing?.steps.map((step, index) => `${index + 1}. ${step}`).join('\n') ??
      (verbatim(inputs.flatMap(({ description }) => description ?? []).join('\n')).trimEnd() ||
        'The export was not told how inputs are prepared. It is as for the source model.'),
    ...(meanings.length > 0 ? ['## Reading the output', verbatim(meanings.join('\n'))] : []),
    ...(classNames ? [verbatim(classNames.map((name, label) => `${label}  ${name}`).join('\n'))] : []),
    '## Checking an installation',
    `The \`sample-\` files hold ${sample.image ? 'a test image, its input' : 'an input'} and the expected output. ` +
      'The `.bin` files are little-endian values in row-major order; the manifest gives their types, shapes and tolerances. ' +
      'Both examples run the sample and compare the result.',
    verbatim('npm install --prefix . onnxruntime-web\nnode example-node.mjs'),
    'For a browser, serve this folder on localhost and open `example-browser.html`. In Node, the faster `onnxruntime-node` is used where it is installed.',
    ...(facts.text ? textSections(hasConfig) : []),
  ].join('\n\n')}\n`;
}
