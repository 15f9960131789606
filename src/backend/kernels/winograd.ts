/** The 3x3 convolutions that `kernels/winograd.c` computes, and how their work is cut up. */
import { clamp } from '../../support/numbers.js';
import { PADDING, roundUp, VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import type { Finish } from './kernel.js';
import { evenly, FEWEST_ITEMS, summing } from './matmul.js';
import { windowOf, type Geometry } from './window.js';

const [POINTS, CHUNK] = [36, 64];
/** With fewer channels on either side, the transforms cost more than they save. */
const FEWEST_CHANNELS = 12;
/** The tiles of a block, whose spectrum is made in the cache, or else is read from a whole one. */
const [MADE_TILES, READ_TILES] = [24, 144];

const tilesOf = (g: Geometry): number => g.batchSize * Math.ceil(g.outHeight / 4) * Math.ceil(g.outWidth / 4);
const chunksOf = (channels: number): number => Math.ceil(channels / CHUNK);

/** The values of one chunk of a spectrum. */
function chunkSize(rows: number, channels: number): number {
  return POINTS * (rows * Math.min(CHUNK, roundUp(channels)) + PADDING);
}

function spectrumSize(rows: number, channels: number): number {
  return chunksOf(channels) * chunkSize(rows, channels);
}

/** Whether it at least halves the multiplications, in spite of tiles that hang over the edges. */
export function suitsWinograd(g: Geometry): boolean {
  const isPlain = g.filterHeight === 3 && g.filterWidth === 3 && g.strideHeight * g.strideWidth === 1;
  const saves = 2 * POINTS * tilesOf(g) <= 9 * g.batchSize * g.outHeight * g.outWidth;
  return isPlain && saves && Math.min(g.inChannels, g.outChannels) >= FEWEST_CHANNELS;
}

/** Lends the whole spectrum of x, or else that of dy. */
function withSpectrum(
  backend: BuiltinBackend,
  g: Geometry,
  [source, isGradient]: [number, boolean],
  use: (spectrum: number) => void,
): void {
  const channels = isGradient ? g.outChannels : g.inChannels;
  backend.withScratch(spectrumSize(tilesOf(g), channels), (spectrum) => {
    const args = [...windowOf(g), source, spectrum, isGradient ? channels : 0];
    backend.run('winogradTiles', tilesOf(g), POINTS * channels * VALUE_COST, ...args);
    use(spectrum);
  });
}

/** A filter that `isReversed` is read as the input's gradient needs it: flipped, with inputs and outputs swapped. */
export function winograd(
  backend: BuiltinBackend,
  g: Geometry,
  [x, filter, y]: number[],
  finish: Finish,
  isReversed: boolean,
): void {
  const [tiles, k, n] = [tilesOf(g), g.inChannels, g.outChannels];
  const hasFilter = tiles > n;
  const block = hasFilter ? MADE_TILES : evenly(tiles, READ_TILES);
  const made = hasFilter ? spectrumSize(block, k) : chunkSize(CHUNK, n);
  const run = (left: number, right: number): void =>
    backend.withRoom(chunkSize(block, n) + made, (room) => {
      const args = [left, right, y, ...room, n, block, Number(hasFilter), Number(isReversed), ...finish];
      const items = Math.ceil(tiles / block) * (hasFilter ? 1 : chunksOf(n));
      backend.run('winograd', items, POINTS * block * k * Math.min(n, CHUNK), ...windowOf(g), ...args);
    });
  if (!hasFilter) return withSpectrum(backend, g, [x, false], (spectrum) => run(spectrum, filter));
  backend.withScratch(spectrumSize(k, n), (spectrum) => {
    const items = chunksOf(n) * Math.ceil(k / PADDING);
    backend.run(
      'winogradFilter',
      items,
      POINTS * PADDING * CHUNK * VALUE_COST,
      filter,
      spectrum,
      k,
      n,
      Number(isReversed),
    );
    run(x, spectrum);
  });
}

export function winogradGradient(backend: BuiltinBackend, g: Geometry, [x, dy, out]: number[]): void {
  const [tiles, k, n] = [tilesOf(g), g.inChannels, g.outChannels];
  const chunks = chunksOf(k) * chunksOf(n);
  // Each chunk of the result would otherwise transform its share of both sides again.
  const hasSpectra = chunks > 4;
  const partTiles = Math.ceil(
    tiles / clamp(Math.floor(tiles / READ_TILES), 1, Math.ceil(FEWEST_ITEMS / chunks)),
  );
  const [count, block] = [
    Math.ceil(tiles / partTiles),
    evenly(partTiles, hasSpectra ? READ_TILES : 2 * MADE_TILES),
  ];
  const made = hasSpectra ? 0 : chunkSize(block, k) + chunkSize(block, n);
  const run = (left: number, right: number): void =>
    summing(backend, out, [count, 9 * k, n], (parts) =>
      backend.withRoom(chunkSize(Math.min(CHUNK, k), n) + made, (room) => {
        const args = [...windowOf(g), left, right, parts, ...room, n, block, partTiles, Number(hasSpectra)];
        backend.run('winogradGradient', count * chunks, (POINTS * partTiles * k * n) / chunks, ...args);
      }),
    );
  if (!hasSpectra) return run(x, dy);
  withSpectrum(backend, g, [x, false], (left) =>
    withSpectrum(backend, g, [dy, true], (right) => run(left, right)),
  );
}
