/** Adam without momentum, for a single number. */

export interface Moments {
  /** The running mean of the gradient's square. */
  square: number;
  steps: number;
}

export const NO_MOMENTS: Moments = { square: 0, steps: 0 };

const EPSILON = 1e-8;

/** The moments after this gradient, and what to subtract from the number. */
export function adamStep(
  { square, steps }: Moments,
  gradient: number,
  rate: number,
  beta = 0.999,
): { moments: Moments; fall: number } {
  const next = beta * square + (1 - beta) * gradient ** 2;
  const size = Math.sqrt(next / (1 - beta ** (steps + 1))) + EPSILON;
  return { moments: { square: next, steps: steps + 1 }, fall: (rate * gradient) / size };
}
