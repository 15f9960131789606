/** The page of a sweep. */
import { formatMs } from '../support/numbers.js';
import type { Markup } from './html.js';
import { renderPage } from './page.js';
import { facts, tiles, verdict, type Section } from './parts.js';
import { optionFacts, optionText } from './run-page.js';
import { frontSection } from './sweep-fronts.js';
import { gainSection, matrixSection, seedSection } from './sweep-tables.js';
import { harmOf, runTitle, scoreNoun, scoreText, targetTitle } from './sweep-words.js';
import { finishedRuns, latencyOf, runNamed, type Sweep } from './sweep.js';
import { counted } from './words.js';

function banner(sweep: Sweep): Markup {
  const { runs, targets } = sweep;
  const finished = finishedRuns(sweep);
  const share = (count: number): string => `${count} of ${counted(runs.length, 'run')}`;
  const again = "The sweep's command, given again, tries once more.";
  if (finished.length < runs.length)
    return verdict('bad', `${share(runs.length - finished.length)} failed`, `The causes are below. ${again}`);
  const untimed = targets.filter(({ errors }) => errors.length > 0).map(({ name }) => name);
  if (untimed.length > 0)
    return verdict(
      'bad',
      'Times are missing',
      `Not every model has a time on ${untimed.join(', ')}. ${again}`,
    );
  const missed = finished.filter(({ model }) => !model.met).length;
  if (missed > 0)
    return verdict(
      'bad',
      `${share(missed)} missed the budget`,
      'Such a model still competes, at the time that it takes.',
    );
  const harmed = finished.filter(harmOf);
  if (harmed.length > 0) {
    const isBad = harmed.some((run) => harmOf(run) === 'ruined' || run.model.qualityCheck!.met === false);
    return verdict(
      isBad ? 'bad' : 'unsure',
      `${share(harmed.length)} lost quality`,
      'No run missed its budget. The models that are degraded or ruined still compete, and are marked below.',
    );
  }
  const headline = `${counted(runs.length, 'run')} finished`;
  const doubtful = targets.filter(
    ({ latency, softwareAdapter }) => latency !== 'measured' || softwareAdapter,
  );
  return doubtful.length > 0
    ? verdict(
        'unsure',
        headline,
        `No run missed its budget, but the times on ${doubtful.map(({ name }) => name).join(', ')} are not those of the real device.`,
      )
    : verdict('good', headline, 'No run missed its budget, and every model was timed on every target.');
}

function verdictSection(sweep: Sweep): Section {
  const bests = sweep.targets.flatMap((target): [string, string, string][] =>
    target.front.slice(-1).map((name) => {
      const run = runNamed(sweep, name);
      return [
        `Best on ${targetTitle(target)}`,
        scoreText(sweep, run.model.test),
        `test ${scoreNoun(sweep)}, in ${formatMs(latencyOf(run, target.name) ?? 0)}`,
      ];
    }),
  );
  return { id: 'verdict', title: 'Verdict', body: [banner(sweep), tiles(bests)] };
}

function failureSection({ runs }: Sweep): Section | undefined {
  const failed = runs.filter(({ status }) => status === 'failed');
  if (failed.length === 0) return undefined;
  return {
    id: 'failures',
    title: 'Failed runs',
    body: facts(failed.map((run) => [runTitle(run), run.error])),
  };
}

export function sweepPage(sweep: Sweep): string {
  const { name, command, options, runs } = sweep;
  const count = (axis: 'target' | 'budget' | 'seed'): string =>
    counted(new Set(runs.map((run) => run[axis])).size, axis);
  const strategies = [...new Set(runs.map(({ strategy }) => strategy))].join(', ');
  const subject = command === 'prune' ? `Prunings of ${optionText(options.model)}` : 'Searches';
  const data = options.data === undefined ? 'the bundled sample of Fashion-MNIST' : optionText(options.data);
  const hasModels = finishedRuns(sweep).length > 0;
  const sections = hasModels ? [frontSection, gainSection, matrixSection, seedSection] : [];
  return renderPage({
    kind: 'Sweep',
    name,
    summary: `${subject} by ${strategies}, on ${data}: ${count('target')}, ${count('budget')} and ${count('seed')}.`,
    sections: [
      ...[verdictSection, failureSection, ...sections].map((section) => section(sweep)),
      Object.keys(options).length > 0
        ? { id: 'setup', title: 'Shared options', body: optionFacts(options) }
        : undefined,
    ],
  });
}
