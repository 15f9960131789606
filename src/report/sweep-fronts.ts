/** For each target of a sweep, its models' quality against their latency, and those on the front. */
import { colorOf, figure, type Series } from './figure.js';
import type { Content } from './html.js';
import { adapterCaution, caution, heading, remark, table, type Section } from './parts.js';
import { isShare } from './scores.js';
import { runTitle, scoreNoun, scoreText, targetTitle } from './sweep-words.js';
import { latencyOf, rivalsOn, runNamed, type FinishedRun, type Sweep, type SweepTarget } from './sweep.js';
import { compact, digits } from './words.js';

function chart(sweep: Sweep, target: SweepTarget, front: FinishedRun[]): Content {
  const { name, chosenOn } = sweep.score;
  const rivals = rivalsOn(sweep, target).filter(({ model }) => model[chosenOn] !== null);
  const pointOf = (run: FinishedRun): Series['points'][number] => ({
    x: latencyOf(run, target.name)!,
    y: (isShare(name) ? 100 : 1) * run.model[chosenOn]!,
    label: runTitle(run),
  });
  // Between two models of the front, the best to be had is still the faster one.
  const corners = front
    .map(pointOf)
    .flatMap((point, at, all) => (at === 0 ? point : [{ ...all[at - 1], x: point.x }, point]));
  const origins = sweep.targets.map((origin, index): Series => ({
    name: `Made for ${origin.name}`,
    mark: origin === target ? 'dots' : 'rings',
    color: colorOf(index),
    points: rivals.filter((run) => run.target === origin.name).map(pointOf),
  }));
  const unit = isShare(name) ? ' (%)' : name === 'psnr' ? ' (dB)' : '';
  return figure({
    title: `All models on ${target.name}`,
    x: { title: `${target.latency === 'predicted' ? 'Predicted' : 'Measured'} latency (ms)` },
    y: { title: `${chosenOn === 'test' ? 'Test' : 'Validation'} ${scoreNoun(sweep)}${unit}` },
    series: [
      { name: 'Front', mark: 'thin', color: 'muted', points: front.length > 1 ? corners : [] },
      ...origins,
    ],
    text: false,
  });
}

function frontOf(sweep: Sweep, target: SweepTarget): Content {
  const front = target.front.map((name) => runNamed(sweep, name));
  const rows = front.map((run) => [
    runTitle(run),
    digits(latencyOf(run, target.name)!),
    scoreText(sweep, run.model.validation),
    scoreText(sweep, run.model.test),
    compact(run.model.params),
    compact(run.model.macs),
  ]);
  return [
    heading(targetTitle(target)),
    remark(`Profile ${target.profile}${target.device ? `, on the device ${target.device}` : ''}.`),
    target.latency === 'predicted' &&
      caution("This target was out of reach, so its times are its table's predictions. None was measured."),
    adapterCaution(target, target.name),
    [...target.errors, ...target.warnings].map(caution),
    front.length > 0 && [
      chart(sweep, target, front),
      table(['On the front', 'Latency (ms)', 'Validation', 'Test', 'Params', 'MACs'], rows),
    ],
  ];
}

export function frontSection(sweep: Sweep): Section {
  const noun = scoreNoun(sweep);
  return {
    id: 'fronts',
    title: 'Pareto fronts',
    body: [
      sweep.score.chosenOn === 'validation'
        ? remark(
            `A model is on the front if no other is as fast and has a better validation ${noun}. Test figures play no part in that.`,
          )
        : caution(
            'Without labels there is no validation figure. These fronts go by a comparison with the original on the test images, so their figures are a little optimistic.',
          ),
      sweep.targets.map((target) => frontOf(sweep, target)),
    ],
  };
}
