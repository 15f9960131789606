import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { initialWeights } from '../../src/graph/weights.js';
import { chainOf, ENCODER_LOSSES, validationLoss } from '../../src/methods/interleaved/chain.js';
import { hypergradient, unroll } from '../../src/methods/interleaved/hypergradient.js';
import { discrepancies, hinge, viewSets } from '../../src/methods/interleaved/mmd.js';
import { mean, range, sum } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { joinedGraph, joinedWeights, planStages, Stage } from '../../src/train/stages.js';
import { CLASSIFICATION } from '../../src/train/task.js';
import { Trainer } from '../../src/train/trainer.js';
import { expectClose } from '../helpers/compare.js';

const [SETS, VIEWS] = [4, 3];
const normals = (random, count) => range(count).map(() => random.normal());
const rowsOf = (values, width) =>
  range(values.length / width).map((i) => values.slice(i * width, (i + 1) * width));
const dot = (a, b) => sum(a.map((value, i) => value * b[i]));
const distance = (a, b) => Math.hypot(...a.map((value, i) => value - b[i]));
const relativeError = (found, wanted) => distance(found, wanted) / Math.hypot(...wanted);
const slopesOf = (f, x, h = 1e-5) =>
  x.map((value, i) => (f(x.with(i, value + h)) - f(x.with(i, value - h))) / (2 * h));
const couplingOf = (encoderLoss, taskWeights, transferWeight) => ({
  encoderLoss,
  taskWeights,
  transferWeight,
  transferSets: SETS,
  transferViews: VIEWS,
});

/** Eq. 3, term by term. */
function directMmds(rows) {
  const distinct = (set) => set.flatMap((a, n) => set.toSpliced(n, 1).map((b) => [a, b]));
  const spread = mean(distinct(rows).map(([a, b]) => distance(a, b) ** 2));
  const kernel = (pairs) => mean(pairs.map(([a, b]) => Math.exp(-(distance(a, b) ** 2) / spread)));
  const sets = rowsOf(rows, VIEWS);
  return sets.flatMap((p, i) =>
    sets
      .slice(i + 1)
      .map(
        (q) => kernel(distinct(p)) + kernel(distinct(q)) - 2 * kernel(p.flatMap((a) => q.map((b) => [a, b]))),
      ),
  );
}

/** Eq. 4. */
function directHinge(teacher, student, tau = mean(teacher)) {
  return mean(teacher.map((t, pair) => Math.max(0, -(t - tau) * (student[pair] - tau))));
}

describe('the transfer loss', () => {
  const random = new Random('transfer');
  const [teacher, student] = [5, 3].map((width) => normals(random, SETS * VIEWS * width));
  const mmdsOf = (values) => directMmds(rowsOf(values, values.length / (SETS * VIEWS)));

  test.each([undefined, 0.02])(
    'and its gradients equal a direct computation, at the threshold %s',
    (threshold) => {
      const [taught, own] = [teacher, student].map((values) => discrepancies(values, SETS, VIEWS));
      const found = hinge(taught.values, own.values, { threshold });
      const direct = (a, b) => directHinge(mmdsOf(a), mmdsOf(b), threshold);
      expectClose(taught.values, mmdsOf(teacher), 1e-11);
      expect(new Set(found.disputed).size).toBe(2);
      expect(found.loss / direct(teacher, student)).toBeCloseTo(1, 9);
      const byTeacher = slopesOf((x) => direct(x, student), teacher);
      const byStudent = slopesOf((x) => direct(teacher, x), student);
      expect(relativeError([...taught.backward(found.byTeacher)], byTeacher)).toBeLessThan(1e-7);
      expect(relativeError([...own.backward(found.byStudent)], byStudent)).toBeLessThan(1e-7);
    },
  );

  test('is finite for an encoder that gives all images one embedding', () => {
    const { values, backward } = discrepancies(new Float32Array(SETS * VIEWS * 2).fill(3), SETS, VIEWS);
    expectClose(values, range(6).fill(0), 1e-12);
    expect([...backward(range(6))].every((slope) => slope === 0)).toBe(true);
  });

  test.each([1, 8])(
    'compares views that differ, of images from both tasks in turn, at a height of %i',
    (height) => {
      const batches = [1, -1].map((sign) => ({
        inputs: [{ shape: [1, height, 8, 1], values: new Float32Array(height * 8).fill(sign) }],
      }));
      const views = rowsOf([...viewSets(batches, SETS, VIEWS, random).inputs[0].values], height * 8);
      expect(views.map((view) => Math.sign(sum(view)))).toEqual([1, 1, 1, -1, -1, -1, 1, 1, 1, -1, -1, -1]);
      expect(new Set(views.map(String)).size).toBe(SETS * VIEWS);
    },
  );
});

describe('in float64, the hypergradient', () => {
  // An encoder has 2 x 3 weights and mixes two candidates, z = a₀ tanh(Wx) + a₁ sin(Wx). A head is linear.
  const RATE = 0.3;
  const encode = (a, w, x) =>
    rowsOf(w, 3).map((row) => a[0] * Math.tanh(dot(row, x)) + a[1] * Math.sin(dot(row, x)));
  const errorOf = (a, w, h, { xs, ys }) => mean(xs.map((x, n) => (dot(h, encode(a, w, x)) - ys[n]) ** 2));

  function problemOf(tasks, rounds, isShared) {
    const random = new Random('toy', tasks, rounds);
    const batchOf = (count) => ({ xs: rowsOf(normals(random, 3 * count), 3), ys: normals(random, count) });
    const places = range(isShared ? tasks : tasks * rounds);
    const keys = places.map((place) => [`w${isShared ? 0 : place}`, `h${place}`]);
    return {
      keys,
      start: Object.fromEntries(
        keys.flatMap(([w, h]) => [
          [w, normals(random, 6)],
          [h, normals(random, 2)],
        ]),
      ),
      train: range(tasks).map(() => batchOf(5)),
      validation: range(tasks).map(() => batchOf(5)),
      views: places.slice(1).map(() => batchOf(SETS * VIEWS)),
      scales: range(tasks).map((task) => 0.5 + task),
    };
  }

  /** Eqs. 27 to 30 with numerical gradients, and none of the product's code. */
  function unrolledLoss(a, { keys, start, train, validation, views, scales }, coupling) {
    const { encoderLoss, taskWeights, transferWeight } = coupling;
    let now = start;
    function descend(loss, names) {
      const stepped = names.map((name) => {
        const slopes = slopesOf((values) => loss({ ...now, [name]: values }), now[name]);
        return [name, now[name].map((value, i) => value - RATE * slopes[i])];
      });
      now = { ...now, ...Object.fromEntries(stepped) };
    }
    const own = (place) => (at) =>
      errorOf(a, at[keys[place][0]], at[keys[place][1]], train[place % train.length]);
    if (encoderLoss === 'weighted-sum')
      descend((at) => sum(taskWeights.map((factor, task) => factor * own(task)(at))), Object.keys(start));
    else {
      descend(own(0), keys[0]);
      for (const place of range(keys.length).slice(1)) {
        const mmds = (at, of) => directMmds(views[place - 1].xs.map((x) => encode(a, at[keys[of][0]], x)));
        const transfer = (at) => transferWeight * directHinge(mmds(at, place - 1), mmds(at, place));
        if (encoderLoss === 'transfer+own') descend((at) => transfer(at) + own(place)(at), keys[place]);
        else [transfer, own(place)].forEach((loss, part) => descend(loss, [keys[place][part]]));
      }
    }
    const last = keys.slice(-train.length);
    return mean(last.map(([w, h], task) => errorOf(a, now[w], now[h], validation[task]) / scales[task]));
  }

  /** A stage with the toy's gradients, worked out on paper. */
  function toyStage(a, [w, h], index, start) {
    const read = (at, key) => [...(at.get(key) ?? start[key])];
    const embeddings = ({ batch, at }) => batch.xs.flatMap((x) => encode(a, read(at, w), x));
    function backward({ batch, at, by, options }, pulls, byHead) {
      const [byEncoder, byGates] = [new Float64Array(6), [0, 0]];
      pulls.forEach((pull, slot) => {
        const [x, row] = [batch.xs[slot >> 1], slot % 2];
        const u = dot(rowsOf(read(at, w), 3)[row], x);
        x.forEach(
          (value, i) =>
            (byEncoder[3 * row + i] += pull * value * (a[0] / Math.cosh(u) ** 2 + a[1] * Math.cos(u))),
        );
        [Math.tanh(u), Math.sin(u)].forEach((output, option) => (byGates[option] += pull * output));
      });
      const weights = [
        [w, byEncoder],
        [h, byHead],
      ].filter(([key, values]) => values && by.includes(key));
      return { weights: new Map(weights), architecture: options ? byGates : [] };
    }
    return {
      plan: { index },
      live: () => ({ encoder: [w], head: [h] }),
      embeddings,
      embeddingSlopes: (pass, pull) => backward(pass, [...pull(embeddings(pass))]),
      taskSlopes(pass) {
        const [rows, head] = [rowsOf(embeddings(pass), 2), read(pass.at, h)];
        const slopes = rows.map((z, n) => (2 * (dot(head, z) - pass.batch.ys[n])) / rows.length);
        const byHead = Float64Array.from(head, (_, i) =>
          dot(
            slopes,
            rows.map((z) => z[i]),
          ),
        );
        const pulls = slopes.flatMap((slope) => head.map((value) => slope * value));
        return { ...backward(pass, pulls, byHead), loss: errorOf(a, read(pass.at, w), head, pass.batch) };
      },
    };
  }

  test.each(
    ENCODER_LOSSES.flatMap((name) => [
      [name, 2, 2],
      [name, 3, 3],
    ]),
  )('of %s equals a numerical one, with %i tasks and %i rounds', (name, tasks, rounds) => {
    const [a, problem] = [[0.7, 0.4], problemOf(tasks, rounds, name === 'weighted-sum')];
    const coupling = couplingOf(name, [1, 0.5, 2].slice(0, tasks), 30);
    const stages = problem.keys.map((keys, place) => toyStage(a, keys, place % tasks, problem.start));
    const turn = { stages, batches: problem.train, options: [[0, 1]] };
    const validation = validationLoss(
      { ...turn, batches: problem.validation },
      (task) => problem.scales[task],
    );
    const descent = { start: (key) => Float64Array.from(problem.start[key]), rate: RATE, reach: 1e-5 };
    const found = hypergradient(chainOf(turn, problem.views, coupling), validation, descent);
    const numerical = slopesOf((at) => unrolledLoss(at, problem, coupling), a, 1e-4);
    expect(found.loss).toBeCloseTo(unrolledLoss(a, problem, coupling), 8);
    expect(relativeError(found.architecture, numerical)).toBeLessThan(1e-5);

    // The chain matters here: the gradient at the weights that it ends with is far off.
    const end = unroll(chainOf(turn, problem.views, coupling), descent).at(-1);
    expect(relativeError(validation.slopes(end, [], true).architecture, numerical)).toBeGreaterThan(0.05);
    const held = (at) =>
      mean(
        problem.keys
          .slice(-tasks)
          .map(
            ([w, h], task) =>
              errorOf(at, problem.start[w], problem.start[h], problem.validation[task]) /
              problem.scales[task],
          ),
      );
    expect(
      relativeError(hypergradient([], validation, descent).architecture, slopesOf(held, a)),
    ).toBeLessThan(1e-8);
  });
});

describe('on supernets, the hypergradient by open and closed gates', () => {
  beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, () => {}));

  /** Smooth, since a numerical gradient means little across the kinks of ReLU. */
  function supernetOf(classes) {
    const b = new GraphBuilder('smooth');
    const layer = (x, kernel) => b.op('Tanh', [b.batchNorm(b.conv(x, { channels: 4, kernel }))], {});
    const body = ['first', 'second'].reduce(
      (x, name) => b.choice(name, { k1: () => layer(x, 1), k3: () => layer(x, 3) }),
      layer(b.input('input', [1, 4, 4]), 3),
    );
    return b.build({
      logits: b.linear(b.op('Flatten', [b.op('GlobalAveragePool', [body], {})], {}), classes),
    });
  }

  test.each(ENCODER_LOSSES)('equals a numerical one for %s', (name) => {
    const random = new Random('supernets');
    const sharesEncoder = name === 'weighted-sum';
    const tasks = [2, 3].map((classes) => ({ graph: supernetOf(classes), task: CLASSIFICATION }));
    const plans = planStages(tasks, { rounds: sharesEncoder ? 1 : 2, sharesEncoder });
    const weights = joinedWeights(plans, (plan) => initialWeights(plan.graph, plans.indexOf(plan)));
    const [train, held] = range(2).map(() =>
      [2, 3].map((classes) => ({
        inputs: [{ shape: [8, 4, 4, 1], values: random.floats(8 * 16) }],
        labels: Int32Array.from(range(8), (n) => n % classes),
      })),
    );
    const views = plans.slice(1).map(() => viewSets(train, SETS, VIEWS, random));
    const tensors = tf.memory().numTensors;
    const trainer = new Trainer(joinedGraph(plans), { weights, optimizer: new Map() }, { optimizer: 'sgd' });
    const descent = { start: (key) => trainer.read(key), rate: 0.3, reach: 0.01 };
    function at(gates) {
      const route = {
        assignment: { first: 0, second: 1 },
        mixture: { first: gates.slice(0, 2), second: gates.slice(2) },
      };
      const turn = {
        stages: plans.map((_, place) => new Stage(trainer, plans, place)),
        batches: train,
        route,
        options: [
          [0, 1],
          [0, 1],
        ],
      };
      const chain = () => chainOf(turn, views, couplingOf(name, [1, 2], 10));
      const validation = validationLoss({ ...turn, batches: held }, (task) => 1 + task);
      return {
        plain: () => validation.slopes(unroll(chain(), descent).at(-1), [], true),
        whole: () => hypergradient(chain(), validation, descent),
      };
    }
    const gates = [1, 0, 0, 1];
    const numerical = slopesOf((moved) => at(moved).plain().loss, gates, 2e-3);
    expect(relativeError(at(gates).whole().architecture, numerical)).toBeLessThan(5e-3);
    expect(relativeError(at(gates).plain().architecture, numerical)).toBeGreaterThan(0.1);
    trainer.dispose();
    expect(tf.memory().numTensors).toBe(tensors);
  });
});
