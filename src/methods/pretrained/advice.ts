/** Tells whoever searches from scratch on a few photos what to run in its place. */
import { isDense } from '../../data/form.js';
import type { RunPlan } from '../../run/method.js';
import { roundTo } from '../../support/numbers.js';
import { commandLine } from '../../support/text.js';

/** Below this many, photos cannot teach a network what a pretrained one knows. */
const FEW_PHOTOS = { count: 10_000, leastSide: 48, channels: 3 };
const MODEL = 'timm/mobilenetv3_small_100.lamb_in1k';

/** `profiles` are the values of `--profile`. */
export function adviseOnPhotos({ context, budgets, targets }: RunPlan, profiles: string[] = []): void {
  const { data, settings, onProgress } = context;
  const [{ count }, [channels, ...sides]] = [data.train, data.train.shape];
  const isSized = channels === FEW_PHOTOS.channels && Math.min(...sides) >= FEW_PHOTOS.leastSide;
  if (!data.testFiles || isDense(data.form) || !isSized || count >= FEW_PHOTOS.count) return;
  const profiling: string[] = [];
  const where = targets.flatMap(({ profile: { name }, isAtHand }, index) => {
    const [profile, table] = [profiles.at(index) ?? name, `mobilenet-${index + 1}.json`];
    if (isAtHand) return ['--profile', profile];
    profiling.push(
      `${commandLine(['profile-device', '--model', MODEL, '--prunable', '--profile', profile, '--out', table])}   # on that device`,
    );
    return ['--table', table];
  });
  const amounts = budgets.flatMap(({ amount, cost: { unit } }) => [
    '--budget',
    `${roundTo(amount, 3)}${unit}`,
  ]);
  const command = commandLine([
    'trimtab',
    'search',
    '--from',
    MODEL,
    '--data',
    settings.data!,
    ...amounts,
    ...where,
  ]);
  const lead = `On ${count.toLocaleString('en')} photos, a search inside a pretrained model does far better than one from scratch:`;
  onProgress({ type: 'note', message: [lead, ...profiling, command].join('\n  ') });
}
