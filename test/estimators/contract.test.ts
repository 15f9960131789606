/** What every estimator promises its caller: purity, edge cases, and errors that name their cause. */
import { execFileSync } from 'node:child_process';
import { describe, expect, test } from 'vitest';
import {
  annealed,
  arm,
  DivergenceError,
  gappedStraightThrough,
  gumbelSoftmax,
  InputError,
  maskedSoftmax,
  pdas,
  rebar,
  reinforce,
  seeded,
  sparseMixer,
  startPdas,
  startRebar,
  type Logits,
  type Noise,
  type Values,
} from '../../src/estimators/index.js';
import { packagePath } from '../../src/support/files.js';
import { curved, flat, noiseOf, objectiveOf, times, total } from './problems.js';

function frozen<T>(value: T): T {
  if (typeof value === 'object') Object.values(Object.freeze(value)).forEach(frozen);
  return value;
}

const TUNED = frozen({ ...startRebar(), baselines: { hard: 1, soft: 1 } });
const LOGITS = frozen({ choices: [[0.3, 0.35]], gates: [0.8, -1.5] });
type Estimator = (
  logits: Logits,
  noise: Noise,
  objective: typeof curved,
) => { loss: number; gradient?: Values };

/** Each with its evaluations in a step: `l` for a loss, `g` with a gradient, and capitals at the drawn sample. */
const ESTIMATORS: [string, Estimator, string][] = [
  ['reinforce', (...args) => reinforce(...args, frozen({ samples: 3 })), 'llL'],
  ['arm', arm, 'lL'],
  ['rebar', (...args) => rebar(...args, TUNED), 'ggL'],
  ['gumbelSoftmax', gumbelSoftmax, 'G'],
  ['gappedStraightThrough', (...args) => gappedStraightThrough(...args, { gap: 'expected' }), 'G'],
  ['sparseMixer', sparseMixer, 'G'],
  ['pdas', (logits, ...args) => pdas(frozen(startPdas(logits)), ...args), 'lL'],
];

function expectRefusal(call: () => unknown, message: RegExp, kind: typeof InputError = InputError): void {
  expect(call).toThrow(message);
  expect(call).toThrow(kind);
}

function watched(see: (sample: Values, call: string) => void) {
  return {
    loss: (sample: Values, isDrawn?: boolean) => (see(sample, isDrawn ? 'L' : 'l'), curved.loss(sample)),
    lossAndGradient: (sample: Values, isDrawn?: boolean) => (
      see(sample, isDrawn ? 'G' : 'g'),
      curved.lossAndGradient(sample)
    ),
  };
}

describe.each(ESTIMATORS)('%s', (_, estimate, calls) => {
  const on = (logits: unknown, objective: unknown) => () =>
    estimate(logits as Logits, noiseOf(), objective as typeof curved);

  test('changes no input, returns JSON, and depends on the seed alone', () => {
    const guarded = {
      ...curved,
      lossAndGradient: (sample: Values) => frozen(curved.lossAndGradient(frozen(sample))),
    };
    const from = (seed: number, noise = seeded(seed)) => times(10, () => estimate(LOGITS, noise, guarded));
    expect(from(1)).toEqual(from(1));
    expect(from(1)).not.toEqual(from(2));
    expect(JSON.stringify(from(1))).not.toContain('null');
  });

  test(`evaluates ${calls}`, () => {
    let seen = '';
    on(
      LOGITS,
      watched((_, call) => (seen += call)),
    )();
    expect(seen).toBe(calls);
  });

  test.each([0, 0.5, 1 - 2 ** -53])('never draws what is ruled out, with noise of %d', (uniform) => {
    const logits = { choices: [[-Infinity, 2], [-1, -Infinity], [3]], gates: [900, -900] };
    const result = estimate(
      logits,
      { uniform: () => uniform },
      watched(({ choices }) => expect([choices[0][0], choices[1][1]]).toEqual([0, 0])),
    );
    expect(JSON.stringify(result)).not.toContain('null');
    for (const slope of result.gradient?.choices.flat() ?? []) expect(slope).toBeCloseTo(0, 12);
  });

  test('takes no decisions at all, and 100,000 gates', () => {
    expect(on({}, curved)().loss).toBeCloseTo(0.09, 12);
    const result = on(
      { gates: times(100_000, Math.sin) },
      objectiveOf(total, (xs) => xs),
    )();
    const values = result.gradient ?? (result as ReturnType<typeof pdas>).state.probabilities;
    expect(flat(values).filter(Number.isFinite)).toHaveLength(100_000);
  });

  test.each([
    [{ choices: [[0], [1, NaN]] }, /Choice 1 needs a finite logit/],
    [{ choices: [[1, Infinity]] }, /Choice 0/],
    [{ choices: [[-Infinity, -Infinity]] }, /Choice 0/],
    [{ choices: [[]] }, /Choice 0/],
    [{ gates: [0, NaN] }, /gate 1 must be finite, not NaN/],
    [{ gates: [-Infinity] }, /gate 0/],
    [{ choices: [0, 1] }, /plain arrays/],
    [{ gates: new Float32Array(2) }, /plain arrays/],
    [[0, 1], /plain arrays/],
    [undefined, /plain arrays/],
  ])('refuses the logits %o', (logits, message) => expectRefusal(on(logits, curved), message));

  test.each([NaN, Infinity, -Infinity])('diverges on a loss of %d, at any evaluation', (bad) => {
    times(calls.length, (at) => {
      const call = () => {
        let count = 0;
        const objective = objectiveOf(
          () => (count++ === at ? bad : 1),
          (xs) => xs,
        );
        return on(LOGITS, objective)();
      };
      expectRefusal(call, new RegExp(`loss became ${bad}`), DivergenceError);
    });
  });

  test('refuses a loss that is no number, and noise out of range', () => {
    const pending = { loss: async () => 1, lossAndGradient: async () => ({}) };
    expectRefusal(on(LOGITS, pending), /must be a number|must return \{ loss, gradient \}/);
    expectRefusal(() => estimate(LOGITS, { uniform: () => 1 }, curved), /noise must be/);
  });

  test('refuses an objective without a method that it needs, before any evaluation', () => {
    for (const [method, mark] of Object.entries({ loss: /l/i, lossAndGradient: /g/i })) {
      const objective = { ...watched(() => expect.unreachable()), [method]: undefined };
      if (mark.test(calls)) expectRefusal(on(LOGITS, objective), new RegExp(`method ${method}\\(`));
    }
  });

  if (!/g/i.test(calls)) return;

  test.each([
    [{ choices: [[1, 1]], gates: [1] }, /needs 2 for the gates, and has 1/, InputError],
    [{ gates: [1, 1] }, /needs 1 for the choices, and has 0/, InputError],
    [{ choices: [[1, 1, 1]], gates: [1, 1] }, /needs 2 for the options of choice 0, and has 3/, InputError],
    [{ choices: [['1', '1']], gates: [1, 1] }, /option \d of choice 0 must be a number/, InputError],
    [{ choices: [[NaN, NaN]], gates: [1, 1] }, /option \d of choice 0 became NaN/, DivergenceError],
    [{ choices: [[1, 1]], gates: [1, Infinity] }, /gate 1 became Infinity/, DivergenceError],
  ])('refuses the gradient %o', (gradient, message, kind) => {
    const objective = { ...curved, lossAndGradient: () => ({ loss: 1, gradient }) };
    expectRefusal(on({ ...LOGITS, gates: [0, 50] }, objective), message, kind);
  });
});

test('a choice may have more options than a call can take arguments', () => {
  const logits = { choices: [times(200_000, () => 0)] };
  const objective = {
    lossAndGradient: (sample: Values) => ({ loss: total(sample.choices[0]), gradient: sample }),
  };
  expect(gappedStraightThrough(logits, noiseOf(), objective).loss).toBe(1);
  expect(sparseMixer(logits, noiseOf(), objective).loss).toBeCloseTo(1 / 200_000, 12);
});

const ARGS = [LOGITS, noiseOf(), watched(() => expect.unreachable())] as const;

test.each<[RegExp, () => unknown]>([
  [/binary decisions, but choice 1 has 3/, () => arm({ choices: [[0], [0, 0, 0]] }, ARGS[1], ARGS[2])],
  [/samples .* 1 or more, not 0/, () => reinforce(...ARGS, { samples: 0 })],
  [/samples .* not 1.5/, () => reinforce(...ARGS, { samples: 1.5 })],
  [/baseline .* not NaN/, () => reinforce(...ARGS, { baseline: NaN })],
  [/temperature .* not 0/, () => gumbelSoftmax(...ARGS, { temperature: 0 })],
  [/temperature .* not -1/, () => gappedStraightThrough(...ARGS, { temperature: -1 })],
  [/gap .* not -1/, () => gappedStraightThrough(...ARGS, { gap: -1 })],
  [/rule .* not "euler"/, () => sparseMixer(...ARGS, { rule: 'euler' as 'mixed' })],
  [/jitter .* not NaN/, () => sparseMixer(...ARGS, { jitter: NaN })],
  [/jitter .* not -1/, () => maskedSoftmax([0], -1)],
  [/finite logit/, () => maskedSoftmax([0, NaN])],
  [/eta .* not NaN/, () => startRebar({ eta: NaN })],
  [/temperature .* not Infinity/, () => startRebar({ temperature: Infinity })],
  [/eta .* not Infinity/, () => rebar(...ARGS, { ...TUNED, eta: Infinity })],
  [/tuningRate .* not -1/, () => rebar(...ARGS, TUNED, { tuningRate: -1 })],
  [/temperatureEvery .* not 0/, () => rebar(...ARGS, TUNED, { temperatureEvery: 0 })],
  [/from startRebar/, () => rebar(...ARGS, { tuningRate: 0 } as never)],
  [/from startPdas/, () => pdas(LOGITS as never, ARGS[1], ARGS[2])],
  [/samples .* 2 or more, not 1/, () => pdas(startPdas(LOGITS), ARGS[1], ARGS[2], { samples: 1 })],
  [/last temperature .* not 0/, () => annealed(1, 0, 0.5)],
  [/progress .* not NaN/, () => annealed(1, 0.5, NaN)],
  [/seed .* not NaN/, () => seeded(NaN)],
])('refuses up front: %s', (message, call) => expectRefusal(call, message));

test('trimtab/estimators has its public names, and loads no package but the generator', () => {
  const hook = `export function resolve(name, context, next) {
    if (!/^(\\.|node:|pure-rand|trimtab)/.test(name)) throw new Error(name);
    return next(name, context);
  }`;
  const program = `import { register } from 'node:module';
    register(${JSON.stringify(`data:text/javascript,${encodeURIComponent(hook)}`)});
    console.log(Object.keys(await import('trimtab/estimators')).join(' '));`;
  const names = execFileSync(process.execPath, ['--input-type=module', '-e', program], {
    cwd: packagePath('.'),
    encoding: 'utf8',
  });
  expect(names.trim()).toBe(
    'DivergenceError InputError annealed arm gappedStraightThrough gumbelSoftmax maskedSoftmax pdas rebar ' +
      'reinforce seeded sparseMixer startPdas startRebar',
  );
});
