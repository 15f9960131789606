/** The tables that compare a sweep's targets and seeds. */
import { html, type Content } from './html.js';
import { facts, heading, remark, table, type Section } from './parts.js';
import {
  differenceText,
  gainText,
  harmOf,
  limitText,
  runTitle,
  scoreNoun,
  scoreText,
  seedSpread,
  standingText,
  targetTitle,
} from './sweep-words.js';
import { finishedRuns, latencyOf, runNamed, type Spread, type Sweep, type SweepTarget } from './sweep.js';
import { digits } from './words.js';

function gainsOf(sweep: Sweep, target: SweepTarget): Content {
  const standing = (name: string | null): Content => [
    standingText(sweep, name, target.name),
    name !== null && html`<span class="place"> · ${runTitle(runNamed(sweep, name))}</span>`,
  ];
  return target.gains.map((gain) => [
    heading(`On ${targetTitle(target)}, within ${gain.budget}: ${gainText(sweep, gain)}`),
    facts([
      ['Limit', limitText(gain)],
      ['Best of its own', standing(gain.own)],
      ['Best of the others', standing(gain.other)],
      ['Fastest other as good', gain.own && standing(gain.match)],
    ]),
  ]);
}

export function gainSection(sweep: Sweep): Section | undefined {
  const targets = sweep.targets.filter(({ gains }) => gains.length > 0);
  if (targets.length === 0) return undefined;
  const spread = seedSpread(sweep);
  const noise =
    spread === undefined
      ? 'With one seed, a gain cannot be told from chance.'
      : `Another seed moves a test figure by ${differenceText(sweep, spread.sd)} (one standard deviation).`;
  return {
    id: 'gains',
    title: 'What specialising gained',
    body: [
      remark(
        `Within each budget, the best model that was made for the target, against the best that was made for another. They are chosen by ${sweep.score.chosenOn} ${scoreNoun(sweep)}, and shown with their test figure and their time on this target. ${noise} In a coarse grid, the others may also just lack a model near the budget.`,
      ),
      targets.map((target) => gainsOf(sweep, target)),
      targets.some(({ gains }) => gains.some(({ budgetMs, limitMs }) => limitMs !== budgetMs)) &&
        remark(
          "A budget is scaled, for both sides, by the change in the machine's speed between the target's runs and the final timing.",
        ),
    ],
  };
}

export function matrixSection(sweep: Sweep): Section {
  const rows = finishedRuns(sweep).map((run) => [
    [
      runTitle(run),
      !run.model.met && html`<small class="state bad">missed its budget</small>`,
      harmOf(run) && html` <small class="state bad">quality is ${harmOf(run)}</small>`,
    ],
    scoreText(sweep, run.model.validation),
    scoreText(sweep, run.model.test),
    run.model.budgetMs === null ? '–' : digits(run.model.budgetMs),
    ...sweep.targets.map(({ name, front }) => {
      const ms = latencyOf(run, name);
      if (ms === null) return '–';
      return front.includes(run.name) ? html`<strong>${digits(ms)}</strong>` : digits(ms);
    }),
  ]);
  const isMixed = new Set(sweep.targets.map(({ precision }) => precision)).size > 1;
  return {
    id: 'models',
    title: 'Every model on every target',
    body: [
      remark([
        "Times are in ms, and bold on that target's front. A budget is that of the model's own target.",
        isMixed && ' A model is timed on targets of the other precision too, but is not ranked there.',
      ]),
      table(['Made for', 'Validation', 'Test', 'Budget', ...sweep.targets.map(targetTitle)], rows),
    ],
  };
}

export function seedSection(sweep: Sweep): Section | undefined {
  if (seedSpread(sweep) === undefined) return undefined;
  const cell = (spread: Spread, centre: (value: number) => string, width = centre): string =>
    spread ? `${centre(spread.mean)}${spread.sd === null ? '' : ` ± ${width(spread.sd)}`}` : '–';
  const score = (value: number): string => scoreText(sweep, value);
  const titles = new Map(sweep.targets.map((target) => [target.name, targetTitle(target)]));
  const rows = sweep.groups.map(({ target, budget, strategy, seeds, validation, test, latencyMs }) => [
    [titles.get(target) ?? target, budget, strategy].filter(Boolean).join(', '),
    seeds.length,
    cell(validation, score),
    cell(test, score),
    cell(latencyMs, digits, (ms) => digits(ms, 2)),
  ]);
  return {
    id: 'seeds',
    title: 'Over seeds',
    body: [
      remark("The mean and the standard deviation. Latency is on the model's own target."),
      table(['Made for', 'Seeds', 'Validation', 'Test', 'Latency (ms)'], rows),
    ],
  };
}
