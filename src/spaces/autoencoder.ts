/**
 * The symmetric convolutional autoencoder that PDAS searches for inpainting (section 4.2). Each layer of the encoder
 * shares one decision with its mirror image in the decoder, and either has a skip connection to it or halves the map.
 */
import { GraphBuilder, type Value } from '../graph/builder.js';
import type { Decision, Graph } from '../graph/ir.js';
import { InputError } from '../support/errors.js';
import { range } from '../support/numbers.js';
import { convNorm, scaleOf, unchanged, type Problem } from './blocks.js';
import { enlarged } from './heads.js';

const KERNELS = [1, 3, 5];
const [NONE, USED] = ['none', 'used'];
/** A map whose sides are this short is not halved again. */
const SMALLEST_SIDE = 4;

/** The full width of each level, from the input's resolution down, and the layers with skip connections in one. */
const PLANS: Record<ReturnType<typeof scaleOf>, { widths: number[]; layers: number }> = {
  small: { widths: [16, 24, 32, 48, 64, 64], layers: 2 },
  medium: { widths: [32, 48, 64, 96, 128, 128], layers: 3 },
  large: { widths: [64, 128, 256, 256, 256, 256], layers: 3 },
};

/** A layer and its mirror image. One that is optional passes its input on where it is left out. */
class Pair {
  constructor(
    private readonly b: GraphBuilder,
    private readonly name: string,
    private readonly isOptional: boolean,
  ) {
    b.decision(name, [...KERNELS.map((kernel) => `k${kernel}`), ...(isOptional ? [NONE] : [])]);
  }

  encode(x: Value, channels: number, stride = 1): Value {
    return this.choice('encoder', x, (kernel) => convNorm(this.b, 'conv', x, { channels, kernel, stride }));
  }

  /** `skipped` is what the encoder's layer gave. */
  decode(x: Value, channels: number, skipped?: Value): Value {
    return this.choice('decoder', x, (kernel) => {
      const y = convNorm(this.b, 'conv', x, { channels, kernel });
      return skipped ? this.b.op('Add', [y, skipped], {}) : y;
    });
  }

  private choice(side: string, x: Value, layer: (kernel: number) => Value): Value {
    const { b, name, isOptional } = this;
    const options = Object.fromEntries(
      KERNELS.map((kernel) => [`k${kernel}`, (): Value => b.op('Relu', [layer(kernel)], {})]),
    );
    return b.choice(`${name}/${side}`, { ...options, ...(isOptional && { [NONE]: () => x }) }, name);
  }
}

/** Encodes `x` at its own resolution, goes through the levels below, and decodes what comes back. */
function level(b: GraphBuilder, x: Value, depth: number, widths: number[], layers: number): Value {
  const pairs = range(layers).map(
    // The very first layer changes the number of channels, so it cannot be left out.
    (index) => new Pair(b, `level${depth + 1}/layer${index + 1}`, depth + index > 0),
  );
  const encoded: Value[] = [];
  for (const pair of pairs) encoded.push(pair.encode(encoded.at(-1) ?? x, widths[depth]));
  return pairs.reduceRight(
    (y, pair, index) => pair.decode(y, widths[depth], encoded[index]),
    levelsBelow(b, encoded.at(-1)!, depth + 1, widths, layers),
  );
}

function levelsBelow(b: GraphBuilder, x: Value, depth: number, widths: number[], layers: number): Value {
  if (depth === widths.length || Math.max(...x.shape.slice(2)) <= (depth === 1 ? 1 : SMALLEST_SIDE)) return x;
  const name = `level${depth + 1}`;
  // An autoencoder has one bottleneck at least. Nothing reads a level that is left out, so none of it runs.
  const isOptional = depth > 1;
  if (isOptional) b.decision(name, [USED, NONE]);
  const down = new Pair(b, `${name}/down`, false);
  const inner = level(b, down.encode(x, widths[depth], 2), depth, widths, layers);
  const decoded = down.decode(inner, x.shape[1]);
  const restore = (): Value => enlarged(b, decoded, x, 'nearest');
  return isOptional ? b.choice(name, { [USED]: restore, [NONE]: () => x }, name) : b.scope(name, restore);
}

export function autoencoder(problem: Problem): Graph {
  const { input, classes, dense, widen = unchanged } = problem;
  if (!dense)
    throw new InputError(
      'The space autoencoder gives a value for every position of its input, so it needs --task inpainting or --task dense. ' +
        'For one label or a few values an example, use --space mbconv.',
    );
  const { widths, layers } = PLANS[scaleOf(problem)];
  const b = new GraphBuilder('autoencoder');
  b.wire([]);
  const decoded = level(
    b,
    b.input('input', input),
    0,
    widths.map((width) => widen(width)),
    layers,
  );
  return b.build({
    output: b.scope('output', () => b.conv(decoded, { channels: classes, kernel: 3, hasBias: true })),
  });
}

/** The plain member has every level and layer, with kernels of 3. */
export function plainAutoencoderOption({ options }: Decision): string {
  return options.includes(USED) ? USED : 'k3';
}
