/** The targets of a sweep, from its file and `--device`. */
import type { Precision } from '../onnx/traits.js';
import { readTable, type Table } from '../latency/table.js';
import { besideFile, withPaths } from '../options/config.js';
import { isRemote } from '../options/sites.js';
import { profileFor } from '../run/tables.js';
import { defaultProfile } from '../runtime/fallback.js';
import type { Profile } from '../runtime/profile.js';
import { InputError } from '../support/errors.js';
import { quoted } from '../support/text.js';
import {
  about,
  distinct,
  TARGET_NAME,
  targetSchema,
  type Item,
  type SweepFile,
  type TargetEntry,
} from './axes.js';

export interface Target {
  name: string;
  profile: Profile;
  /** The name that its workers serve. */
  device?: string;
  /** The user's own, which is taken as it is. */
  table?: Table;
  tablePath?: string;
  /** The profile and the table that it was read from. */
  files: string[];
}

interface Setting {
  queue?: string;
  device?: string[];
  precision?: Precision;
}

function resolved(entry: TargetEntry, { queue, precision }: Setting): Target {
  const [device, path] = [isRemote(entry.device) ? entry.device : undefined, entry.table];
  if (device && !queue)
    throw new InputError(`the device ${device} is reached through a queue. Give --queue.`);
  const given = path === undefined ? undefined : { path, table: readTable(path) };
  const profile = profileFor(entry.profile ?? (given ? undefined : 'cpu'), given, precision);
  const parts = [entry.device, (entry.profile ?? path ?? !entry.device) && profile.name].filter(Boolean);
  const name = entry.name ?? parts.join('-').replace(/[^\p{L}\p{M}\p{N}_.-]+/gu, '-');
  if (!TARGET_NAME.test(name))
    throw new InputError(`${quoted(name)} cannot name a folder. Give the target a name.`);
  return {
    name,
    profile,
    device,
    table: given?.table,
    tablePath: path,
    files: [entry.profile ?? [], path ?? []].flat(),
  };
}

/** A target that names no device is taken on each of `devices`. */
function onDevices(entry: TargetEntry, devices: string[]): TargetEntry[] {
  if (entry.device || devices.length === 0) return [entry];
  const nameOn = (device: string): string | undefined =>
    entry.name && devices.length > 1 ? `${device}-${entry.name}` : entry.name;
  return devices.map((device) => ({ ...entry, device, name: nameOn(device) }));
}

export function targetsOf(file: SweepFile, listed: Item<TargetEntry>[], setting: Setting): Target[] {
  const { device: devices = [], queue } = setting;
  if (devices.some(isRemote) && !queue)
    throw new InputError('--device needs --queue, through which it is reached.');
  const repeated = devices.find((device, index) => devices.indexOf(device) < index);
  if (repeated) throw new InputError(`--device names ${repeated} twice.`);
  if (devices.length > 0 && listed.length > 0 && listed.every(({ value }) => value.device))
    throw new InputError(`--device has no effect, since every target of ${file.path} names its own.`);
  const usual = (): Item<TargetEntry> =>
    file.item(devices.length > 0 ? {} : { profile: defaultProfile().name });
  const items = (listed.length > 0 ? listed : [usual()]).flatMap((item) =>
    onDevices(
      withPaths(targetSchema, item.value, (named) => besideFile(file.path, named)),
      devices,
    ).map((entry): Item<Target> => ({ ...item, value: about(item, () => resolved(entry, setting)) })),
  );
  return distinct(
    items,
    ({ name }) => name,
    ({ name }) => `two targets are called ${name}. Remove one, or give it another name.`,
  );
}
