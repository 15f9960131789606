export interface Point {
  accuracy: number;
  latencyMs: number;
}

/**
 * The least latency at which a curve reaches `accuracy`, on straight lines in log-latency between its points. Beyond
 * its ends, that is only a bound: the curve needs at `least` or at `most` this long.
 */
export function latencyAt(
  curve: Point[],
  accuracy: number,
): { ms: number; bound: 'least' | 'most' | 'none' } {
  const points = curve.toSorted((a, b) => a.latencyMs - b.latencyMs);
  const index = points.findIndex((point) => point.accuracy >= accuracy);
  if (index < 0) return { ms: points.at(-1)!.latencyMs, bound: 'least' };
  if (index === 0) return { ms: points[0].latencyMs, bound: 'most' };
  const [low, high] = [points[index - 1], points[index]];
  const share = (accuracy - low.accuracy) / (high.accuracy - low.accuracy);
  return { ms: low.latencyMs * (high.latencyMs / low.latencyMs) ** share, bound: 'none' };
}
