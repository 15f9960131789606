/** What must be the same for two runs to belong to one sweep. */
import { isDeepStrictEqual } from 'node:util';
import { anyRun } from '../fleet/training/settings.js';
import type { Table } from '../latency/table.js';
import { only, withPaths, type Config } from '../options/config.js';
import { kebabCase, optionsWith } from '../options/options.js';
import { isSameDevice } from '../runtime/device.js';
import { runsAlike } from '../runtime/profile.js';
import { sha256Of } from '../support/digest.js';
import { readBytes } from '../support/files.js';
import { quoted } from '../support/text.js';
import type { Shared } from './grid.js';
import type { State, TargetState } from './state.js';
import type { Target } from './targets.js';

const DIGEST = 'sha256:';

export function digestOfFile(path: string): string {
  return DIGEST + sha256Of(readBytes(path, 'file'));
}

/** Files go by their content, so that they can move. The data has its fingerprint. */
export function identityOf(shared: Shared): Config {
  const names = optionsWith(anyRun, ({ reads, isIncidental }) => reads !== 'data' && !isIncidental);
  return withPaths(anyRun, only(shared, names), digestOfFile);
}

/** Each of these says how the sweep was begun, in words that follow "was begun with". */
export function changedOption(before: Config, now: Config): string | undefined {
  const name = Object.keys({ ...before, ...now }).find((key) => !isDeepStrictEqual(before[key], now[key]));
  if (name === undefined) return undefined;
  if ([before[name], now[name]].some((value) => typeof value === 'string' && value.startsWith(DIGEST)))
    return `another ${name}`;
  const [was, is] = [before[name], now[name]].map((value) =>
    value === undefined ? 'not set' : quoted(value),
  );
  return `${kebabCase(name)} ${was}, which is now ${is}`;
}

/** Whether the tables that were profiled before are of other networks. */
export function changesSubject(before: State, now: State): boolean {
  const shapes = ({ problem }: State): unknown =>
    problem && [problem.input, problem.classes, !!problem.dense, !!problem.regression];
  return (
    ['space', 'model', 'from', 'shape'].some(
      (name) => !isDeepStrictEqual(before.options[name], now.options[name]),
    ) ||
    (before.problem !== undefined && !isDeepStrictEqual(shapes(before), shapes(now)))
  );
}

/** A table may gain kernels, which moves no budget. */
function extendsTable(now: Table, before: Table): boolean {
  const kept = Object.entries(before.kernels).every(
    ([key, { latencyMs }]) => Object.hasOwn(now.kernels, key) && now.kernels[key].latencyMs === latencyMs,
  );
  return kept && isSameDevice(now.device, before.device);
}

export function changedTarget(
  before: TargetState,
  table: Table | undefined,
  now: Target,
): string | undefined {
  const changes = {
    profile: !runsAlike(before.profile, now.profile),
    device: before.device !== now.device,
    table:
      before.hasGivenTable !== (now.table !== undefined) ||
      (now.table && table && !extendsTable(now.table, table)),
  };
  const [what] = Object.entries(changes).find(([, isChanged]) => isChanged) ?? [];
  return what && `another ${what} for the target ${now.name}`;
}
