/** What became of a layer whose precision was chosen, as results and manifests state it. */
import { z } from 'zod';

export const layerChoiceSchema = z.strictObject({
  name: z.string(),
  op: z.string(),
  precision: z.enum(['float32', 'static', 'dynamic']),
  /** Why it is not in the form that it would have had at first. */
  reason: z.enum(['excluded', 'time', 'quality']).optional(),
  /** By its fastest int8 form, where layers were timed. */
  savedMs: z.number().optional(),
  /** The error of the outputs with this layer alone in int8, as a share of their spread, where layers had to fall back. */
  harm: z.number().optional(),
});

export type LayerChoice = z.infer<typeof layerChoiceSchema>;

const REASONS = { excluded: 'by --exclude', time: 'for speed', quality: 'for quality' };

/** Such as "40 static, 2 dynamic, 5 float32 (3 for speed, 2 for quality)". */
export function describeLayers(layers: LayerChoice[]): string {
  const counts = (names: [string, string][], some: (string | undefined)[]): string =>
    names
      .map(([name, words]) => [some.filter((each) => each === name).length, words])
      .flatMap(([count, words]) => (count ? `${count} ${words}` : []))
      .join(', ');
  const floats = layers.filter(({ precision }) => precision === 'float32');
  const all = counts(
    [
      ['static', 'static'],
      ['dynamic', 'dynamic'],
      ['float32', 'float32'],
    ],
    layers.map(({ precision }) => precision),
  );
  const reasons = counts(
    Object.entries(REASONS),
    floats.map(({ reason }) => reason),
  );
  return reasons ? `${all} (${reasons})` : all;
}
