/** The weights behind a space of extents: those of its widest and deepest member, and one network for all kernels. */
import type { Graph, Shape, Weights } from '../graph/ir.js';
import type { Member, SizedSpace } from '../graph/sized.js';
import { initialWeights } from '../graph/weights.js';
import { product, range } from '../support/numbers.js';
import { Random } from '../support/random.js';

/** The features of a tap's position, and the units of each hidden layer. */
export const FEATURES = 64;
export const LAYERS = range(3).map((layer) => `kernel-network/layer${layer + 1}`);
/** The spread of the features' frequencies, in cycles a tap. Neighbouring taps are alike, yet can differ in sign. */
const FREQUENCY = 0.15;
/** Of a residual branch in the base network. Any later one starts at 0, and so joins without a jolt. */
const BRANCH_GAIN = 0.5;

/** Sines and cosines of each tap's distance from the centre: [taps, features]. */
export function tapFeatures(taps: Shape): Float32Array {
  const random = new Random('kernel features');
  const waves = range(FEATURES / 2).map(() => taps.map(() => 2 * Math.PI * FREQUENCY * random.normal()));
  const values = new Float32Array(product(taps) * FEATURES);
  for (const tap of range(product(taps))) {
    const offsets = taps.map(
      (count, axis) => (Math.floor(tap / product(taps.slice(axis + 1))) % count) - (count >> 1),
    );
    waves.forEach((wave, index) => {
      const phase = offsets.reduce((total, offset, axis) => total + offset * wave[axis], 0);
      values[tap * FEATURES + 2 * index] = Math.cos(phase);
      values[tap * FEATURES + 2 * index + 1] = Math.sin(phase);
    });
  }
  return values;
}

/** Its kernels have one tap, which holds the gain of each channel. */
function largestMember(space: SizedSpace): Member {
  const sized = space.extents.filter(({ measures }) => measures !== 'resolution');
  return space.member(
    Object.fromEntries(sized.map(({ name, measures, most }) => [name, measures === 'kernel' ? 1 : most])),
  );
}

/** A graph that has every weight which a search of the space trains. */
export function sizedSupernet(space: SizedSpace): Graph {
  const { network, sources } = largestMember(space);
  const weights = { ...network.weights };
  for (const layer of LAYERS) weights[layer] = [FEATURES, FEATURES];
  for (const [name, source] of sources)
    if (source.kind === 'kernel') weights[source.head] = [weights[name][0], FEATURES];
  return { ...network, weights };
}

/** Each layer has a variance of 1 / fan-in at the sizes of the base network. */
export function sizedWeights(space: SizedSpace, seed: number): Weights {
  const { network, sources } = largestMember(space);
  const weights = initialWeights(network, seed);
  const extentOf = (wanted: string): SizedSpace['extents'][number] =>
    space.extents.find(({ name }) => name === wanted)!;
  const draw = (name: string, count: number, variance: number): Weights =>
    weights.set(
      name,
      new Random(seed, 'weight', name).floats(count, -Math.sqrt(3 * variance), Math.sqrt(3 * variance)),
    );
  const { base, most } = space.extents.find(({ measures }) => measures === 'width')!;
  for (const [name, [outputs, inputs]] of Object.entries(network.weights))
    if (inputs === most) draw(name, outputs * inputs, 1 / base);
  // Twice the usual variance makes up for what tanh takes.
  for (const layer of LAYERS) draw(layer, FEATURES ** 2, 2 / FEATURES);
  for (const [name, source] of sources) {
    if (source.kind === 'kernel') {
      const taps = product(source.axes.map((axis) => extentOf(axis).base));
      draw(source.head, weights.get(name)!.fill(1).length * FEATURES, 1 / taps);
    }
    const depth = source.kind === 'outputs' && source.factors.find(({ unit }) => unit !== undefined);
    if (depth && name.endsWith('/scale'))
      weights.get(name)!.fill(depth.unit! < extentOf(depth.extent).base ? BRANCH_GAIN : 0);
  }
  return weights;
}
