/**
 * Resampling by way of the spectrum, as real matrices. Cropping a signal's DFT to the frequencies of a shorter one
 * is linear, and so is the way back. At an even length, the highest frequency is the real part of one bin.
 */
import { range } from '../support/numbers.js';

/** The frequency of each real wave that `count` samples can hold: a constant, then a cosine and a sine in turn. */
function frequenciesOf(count: number): number[] {
  return range(count).map((wave) => (wave + 1) >> 1);
}

/** [count, length]: those waves at `length` points, each with a mean square of 1 at `count` points, times `gain`. */
export function wavesOf(count: number, length: number, gain = 1): Float32Array {
  const [cosines, sines] = [Math.cos, Math.sin].map((curve) =>
    range(length).map((point) => curve((2 * Math.PI * point) / length)),
  );
  const values = new Float32Array(count * length);
  frequenciesOf(count).forEach((frequency, wave) => {
    const curve = wave > 0 && wave % 2 === 0 ? sines : cosines;
    const height = frequency === 0 || 2 * frequency === count ? gain : Math.SQRT2 * gain;
    for (let point = 0; point < length; point++)
      values[wave * length + point] = height * curve[(frequency * point) % length];
  });
  return values;
}
