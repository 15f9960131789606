/** Dense convolution as matrix products over patches, which are read in place rather than copied out. */
import { product, range } from '../../support/numbers.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import { AS_IT_IS, type Finish } from './kernel.js';
import { multiply, multiplyOuter, transposedLayout, type Pixels, type Product } from './matmul.js';
import type { Geometry } from './window.js';
import { suitsWinograd, winograd, winogradGradient } from './winograd.js';

function sizesOf(g: Geometry): { m: number; k: number; n: number } {
  const k = g.filterHeight * g.filterWidth * g.inChannels;
  return { m: g.batchSize * g.outHeight * g.outWidth, k, n: g.outChannels };
}

function isPointwise(g: Geometry): boolean {
  const unit = g.filterHeight * g.filterWidth * g.strideHeight * g.strideWidth === 1;
  return unit && g.outHeight === g.inHeight && g.outWidth === g.inWidth;
}

/** Lends images with their padding written out, and the steps between their rows and between them. */
function withPadding(
  backend: BuiltinBackend,
  x: number,
  [batch, height, width, channels]: number[],
  [top, left, bottom, right]: number[],
  use: (images: number, yStep: number, imageStep: number) => void,
): void {
  const [rows, columns] = [height + top + bottom, width + left + right];
  const line = columns * channels;
  if (rows === height && columns === width) return use(x, line, rows * line);
  backend.withScratch(batch * rows * line, (images) => {
    const window = [batch, height, width, channels, rows, columns, 1, 1, 1, 1, top, left];
    backend.run('padImages', batch * rows, line * VALUE_COST, ...window, x, images);
    use(images, line, rows * line);
  });
}

function withPatches(
  backend: BuiltinBackend,
  g: Geometry,
  x: number,
  use: (rows: Pick<Product, 'a' | 'patches'>) => void,
): void {
  if (isPointwise(g)) return use({ a: x });
  const { top, left, bottom, right } = g.padInfo;
  withPadding(backend, x, g.inShape, [top, left, bottom, right], (a, line, imageStep) => {
    const pixels: Pixels = [
      g.outWidth,
      g.outHeight,
      g.strideWidth * g.inChannels,
      g.strideHeight * line,
      imageStep,
    ];
    use({ a, patches: { pixels, run: g.filterWidth * g.inChannels, runStep: line } });
  });
}

export function convolve(backend: BuiltinBackend, g: Geometry, [x, b, c]: number[], finish: Finish): void {
  if (suitsWinograd(g)) return winograd(backend, g, [x, b, c], finish, false);
  withPatches(backend, g, x, (rows) => multiply(backend, { ...rows, b, c, ...sizesOf(g) }, { finish }));
}

export function filterGradient(backend: BuiltinBackend, g: Geometry, [x, b, c]: number[]): void {
  if (suitsWinograd(g)) return winogradGradient(backend, g, [x, b, c]);
  withPatches(backend, g, x, (rows) => multiplyOuter(backend, { ...rows, b, c, ...sizesOf(g) }));
}

/** Along one axis, the input positions that the same taps reach: `count` of them, a stride apart from `first` on. */
interface Phase {
  first: number;
  count: number;
  taps: number;
  /** The last of those taps, and the output at which it reaches the first position. That may lie outside. */
  lastTap: number;
  output: number;
}

function phasesOf(size: number, kernel: number, stride: number, pad: number): Phase[] {
  const phases = range(Math.min(stride, size)).map((first) => {
    const tap = (first + pad) % stride;
    const taps = Math.ceil((kernel - tap) / stride);
    const lastTap = tap + (taps - 1) * stride;
    return {
      first,
      count: Math.ceil((size - first) / stride),
      taps,
      lastTap,
      output: (first + pad - lastTap) / stride,
    };
  });
  return phases.filter(({ taps }) => taps > 0);
}

/** The padding before and after dy that the phases read. */
function reachOf(phases: Phase[], outputs: number): number[] {
  const ends = phases.map(({ output, count, taps }) => output + count + taps - 1 - outputs);
  return [Math.max(0, ...phases.map(({ output }) => -output)), Math.max(0, ...ends)];
}

/** For each phase, the input's gradient is itself a convolution at stride 1: of dy, with those taps in reverse. */
export function inputGradient(backend: BuiltinBackend, g: Geometry, [dy, filter, dx]: number[]): void {
  const { batchSize, inHeight, inWidth, inChannels, outChannels, strideHeight, strideWidth, padInfo } = g;
  if (isPointwise(g)) {
    const operands = { a: dy, b: filter, c: dx, m: sizesOf(g).m, k: outChannels, n: inChannels };
    return multiply(backend, operands, { layout: transposedLayout(outChannels) });
  }
  if (suitsWinograd(g)) {
    const reverse = {
      ...g,
      ...{ inHeight: g.outHeight, inWidth: g.outWidth, inChannels: outChannels },
      ...{ outHeight: inHeight, outWidth: inWidth, outChannels: inChannels },
      padInfo: { ...padInfo, top: 2 - padInfo.top, left: 2 - padInfo.left },
    };
    return winograd(backend, reverse, [dy, filter, dx], AS_IT_IS, true);
  }
  if (g.filterHeight < strideHeight || g.filterWidth < strideWidth)
    backend.run('fill', product(g.inShape), VALUE_COST / 4, dx, 0);
  const down = phasesOf(inHeight, g.filterHeight, strideHeight, padInfo.top);
  const across = phasesOf(inWidth, g.filterWidth, strideWidth, padInfo.left);
  const [[top, bottom], [left, right]] = [reachOf(down, g.outHeight), reachOf(across, g.outWidth)];
  const [tapSize, line] = [inChannels * outChannels, inWidth * inChannels];
  withPadding(backend, dy, g.outShape, [top, left, bottom, right], (images, runStep, imageStep) => {
    for (const y of down) {
      for (const x of across) {
        const [run, pixels] = [
          x.taps * outChannels,
          [x.count, y.count, outChannels, runStep, imageStep] as Pixels,
        ];
        const operands = {
          a: images + 4 * ((y.output + top) * runStep + (x.output + left) * outChannels),
          b: filter + 4 * (y.lastTap * g.filterWidth + x.lastTap) * tapSize,
          c: dx + 4 * (y.first * line + x.first * inChannels),
          ...{ m: batchSize * y.count * x.count, k: y.taps * run, n: inChannels },
          patches: { pixels, run, runStep },
        };
        multiply(backend, operands, {
          layout: [
            outChannels,
            outChannels,
            1,
            x.taps,
            -strideWidth * tapSize,
            -strideHeight * g.filterWidth * tapSize,
          ],
          writes: [x.count, y.count, strideWidth * inChannels, strideHeight * line, inHeight * line],
        });
      }
    }
  });
}
