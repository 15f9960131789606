/** Small random graphs in one or two dimensions, made of every pattern that ties channels. */
import { GraphBuilder, type Value } from '../../src/graph/builder.js';
import { range } from '../../src/support/numbers.js';
import type { Random } from '../../src/support/random.js';

const ACTIVATIONS = [
  ['Relu', {}],
  ['Clip', { min: -0.25, max: 2 }],
  ['Sigmoid', {}],
  ['HardSigmoid', { alpha: 0.2, beta: 0.5 }],
  ['HardSwish', {}],
  ['LeakyRelu', { alpha: 0.1 }],
  ['Tanh', {}],
  ['Erf', {}],
] as const;

/** Larger values only make the tests slow. */
const MOST_CHANNELS = 12;

/** `patterns` gives, by value, the pattern that made it. */
export function randomGraph(random: Random) {
  const b = new GraphBuilder('random');
  const patterns = new Map<string, string>();
  const axes = 1 + random.below(2);
  const pick = <T>(items: readonly T[]): T => items[random.below(items.length)];
  const maybe = (chance = 0.5) => random.uniform() < chance;
  const each = (value: number, count = axes) => range(count).fill(value);
  const width = () => pick([1, 2, 3, 4, 5, 6, 7]);
  let isInChoice = false;

  function conv(x: Value, channels: number, { kernel = pick([1, 1, 3]), group = 1, stride = 1 } = {}) {
    const filter = b.weight('filter', [channels, x.shape[1] / group, ...each(kernel)]);
    const bias = maybe() ? [b.weight('bias', [channels])] : [];
    const attributes = {
      strides: each(stride),
      pads: each(kernel >> 1, 2 * axes),
      dilations: each(1),
      group,
    };
    return b.op('Conv', [x, filter, ...bias], attributes);
  }
  function activate(x: Value) {
    const [op, attributes] = pick(ACTIVATIONS);
    return b.op(op, [x], attributes);
  }
  function finish(x: Value) {
    const y = maybe(0.7) ? b.batchNorm(x) : x;
    return maybe(0.6) ? activate(y) : y;
  }
  const layer = (x: Value, channels = width(), options = {}) => finish(conv(x, channels, options));
  const constant = (shape: readonly number[]) => b.weight('constant', shape);
  const perChannel = (channels: number) => constant([1, channels, ...each(1)]);
  const either = (op: 'Add' | 'Sub' | 'Mul', x: Value, y: Value) => b.op(op, random.shuffled([x, y]), {});
  const concat = (values: Value[]) => b.op('Concat', random.shuffled(values), {});
  const reshape = (x: Value, shape: number[]) => b.op('Reshape', [x], { shape });
  const narrowed = (x: Value) => (x.shape[1] > MOST_CHANNELS ? layer(x) : x);
  const inner = (x: Value, depth: number) => (depth > 0 ? chain(x, random.below(3), depth - 1) : x);
  const branch = (x: Value, channels: number, depth: number) =>
    layer(inner(layer(x), depth), channels, { kernel: pick([1, 1, 1, 3]) });
  const pool = (x: Value, op: 'MaxPool' | 'AveragePool', more = {}) =>
    b.op(op, [x], { kernel_shape: each(3), strides: each(1), pads: each(1, 2 * axes), ...more });
  const crop = (x: Value, like: Value, start: number) =>
    range(axes).reduce(
      (y, at) => b.op('Slice', [y], { axis: 2 + at, start, end: start + like.shape[2 + at], step: 1 }),
      x,
    );

  /** Each keeps the extent of its input, so that they can be nested. */
  const PATTERNS: Record<string, (x: Value, depth: number) => Value> = {
    dense: (x) => layer(x),
    norm: (x) => activate(b.batchNorm(x)),
    depthwise: (x) => layer(x, x.shape[1], { group: x.shape[1] }),
    multiplier: (x) => layer(x, 2 * x.shape[1], { group: x.shape[1] }),
    grouped(x) {
      const group = pick([2, 3]);
      const fits = x.shape[1] % group === 0;
      return layer(fits ? x : layer(x, group * pick([2, 3])), group * pick([1, 2, 3]), { group });
    },
    residual: (x, depth) => either(pick(['Add', 'Add', 'Add', 'Sub']), x, branch(x, x.shape[1], depth)),
    parallel(x, depth) {
      const channels = maybe() ? x.shape[1] : width();
      const terms = range(2 + random.below(2)).map(() => branch(x, channels, depth));
      return (channels === x.shape[1] ? [...terms, x] : terms).reduce((sum, y) => either('Add', sum, y));
    },
    concat: (x, depth) => concat([inner(layer(x), depth), layer(x), ...(maybe() ? [x] : [])]),
    twice: (x) => concat([x, x, layer(x)]),
    'concat plus plain'(x) {
      const joined = concat([maybe() ? x : layer(x), layer(x)]);
      return either('Add', joined, layer(x, joined.shape[1]));
    },
    'squeeze-excite'(x) {
      const pooled = b.op('GlobalAveragePool', [x], {});
      if (maybe()) {
        const hidden = activate(conv(pooled, width(), { kernel: 1 }));
        return either('Mul', x, b.op('Sigmoid', [conv(hidden, x.shape[1], { kernel: 1 })], {}));
      }
      const hidden = activate(b.linear(b.op('Flatten', [pooled], {}), width()));
      return either('Mul', x, reshape(activate(b.linear(hidden, x.shape[1])), [0, 0, ...each(1)]));
    },
    broadcast: (x, depth) => either(pick(['Add', 'Mul']), x, branch(x, 1, depth)),
    widened: (x) => either('Mul', layer(x, 1), perChannel(width())),
    constant: (x) =>
      either(
        pick(['Add', 'Sub', 'Mul']),
        x,
        pick([() => perChannel(x.shape[1]), () => perChannel(1), () => constant(x.shape)])(),
      ),
    prelu: (x) => b.op('PRelu', [x, perChannel(x.shape[1])], {}),
    divide: (x, depth) =>
      b.op('Div', [x, b.op('Clip', [branch(x, x.shape[1], depth)], { min: 0.5, max: 2 })], {}),
    pool: (x) =>
      maybe() ? pool(x, 'MaxPool') : pool(x, 'AveragePool', maybe() ? { count_include_pad: 0 } : {}),
    pad: (x) => crop(b.op('Pad', [x], { pads: each(1, 2 * axes), value: 0 }), x, 0),
    resize(x) {
      const larger = b.op('Resize', [x], {
        mode: pick(['nearest', 'linear']),
        scales: each(2),
        coordinate_transformation_mode: 'asymmetric',
        nearest_mode: 'floor',
      });
      return b.op('AveragePool', [larger], {
        kernel_shape: each(2),
        strides: each(2),
        pads: each(0, 2 * axes),
      });
    },
    'spatial softmax': (x) => b.op('Softmax', [x], { axis: 2 + random.below(axes) }),
    'spatial concat'(x) {
      const joined = b.op('Concat', [x, layer(x, x.shape[1])], { axis: 2 });
      return b.op('Slice', [joined], { axis: 2, start: 0, end: joined.shape[2], step: 2 });
    },
    'spatial transpose'(x) {
      const flat = reshape(x, [0, 0, 1, -1]);
      return reshape(b.op('Transpose', [flat], { perm: [0, 1, 3, 2] }), [0, 0, ...x.shape.slice(2)]);
    },
    shuffle(x) {
      const extent = x.shape.slice(2);
      const split = reshape(layer(x, 6), [0, 2, 3, ...extent]);
      const perm = [0, 2, 1, ...range(axes).map((axis) => 3 + axis)];
      return reshape(b.op('Transpose', [split], { perm }), [0, 6, ...extent]);
    },
    'channel slice': (x) => b.op('Slice', [layer(x, 5)], { axis: 1, start: 1, end: 5, step: pick([1, 2]) }),
    'channel softmax': (x) => b.op('Softmax', [x], { axis: 1 }),
    choice(x, depth) {
      if (isInChoice) return layer(x);
      const channels = maybe() ? x.shape[1] : 1 + width();
      const options: Record<string, () => Value> = {
        plain: () => layer(x, channels),
        deep: () => branch(x, channels, depth),
      };
      if (channels > 1 && maybe()) options.split = () => concat([layer(x, 1), layer(x, channels - 1)]);
      if (channels === x.shape[1]) {
        options.residual = () => PATTERNS.residual(x, depth);
        options.skip = () => x;
      }
      isInChoice = true;
      const y = b.choice('choice', options);
      isInChoice = false;
      return y;
    },
  };
  const common = ['residual', 'parallel', 'squeeze-excite', 'choice', 'depthwise'];
  const names = [...Object.keys(PATTERNS), ...common, ...common];

  function chain(input: Value, length: number, depth: number): Value {
    return range(length).reduce((x) => {
      const name = pick(names);
      const y = PATTERNS[name](x, depth);
      patterns.set(y.name, name);
      return narrowed(y);
    }, input);
  }

  function head(x: Value): Value {
    const kind = pick(['map', 'flatten', 'pooled']);
    if (kind === 'map') {
      const y = layer(x, pick([1, 3]));
      return maybe() ? PATTERNS[pick(['residual', 'choice', 'squeeze-excite'])](y, 0) : y;
    }
    const reduced = kind === 'pooled' ? b.op('GlobalAveragePool', [x], {}) : layer(x, width(), { stride: 2 });
    const flat = b.op('Flatten', [reduced], {});
    patterns.set(flat.name, kind);
    const features = maybe() ? flat : finish(b.linear(finish(flat), width()));
    const extra = () => b.linear(finish(b.linear(features, width())), features.shape[1]);
    return b.linear(maybe(0.3) ? either('Add', features, extra()) : features, pick([1, 3]));
  }

  const input = b.input('input', [pick([1, 1, 2, 3]), ...range(axes).map(() => 3 + random.below(3))]);
  const middle = chain(maybe(0.8) ? layer(input) : input, 1 + random.below(2), 1);
  const last = head(chain(middle, 1 + random.below(2), 1));
  return {
    graph: b.build(maybe(0.2) ? { y: last, z: head(middle) } : { y: last }),
    patterns,
    known: Object.keys(PATTERNS),
  };
}
