/** Reads the items of `--tasks`, each `PATH`, `NAME=PATH` or `NAME:KIND=PATH`. */
import { parse, resolve } from 'node:path';

export interface TaskEntry {
  /** Also that of its folder in the run. */
  name: string;
  kind?: string;
  path: string;
}

/** What precedes the first `=` is a label, unless it has a slash: `./a=b` is a path. */
function split(item: string): { label?: string; path: string } {
  const [, label, path = item] = /^([^=/\\]*)=(.*)$/s.exec(item) ?? [];
  return { label, path };
}

export function isTaskName(name: string): boolean {
  return /^[\p{L}\p{N}][\p{L}\p{N}_-]{0,63}$/u.test(name);
}

/** A task without a name takes that of its file or folder. */
export function parseTask(item: string): TaskEntry {
  const { label = '', path } = split(item);
  const [name, ...kind] = label.split(':');
  const derived = parse(resolve(path)).name.replace(/[^\p{L}\p{N}_-]+/gu, '-');
  return {
    name: name || derived.replace(/^[-_]+/, '').slice(0, 64),
    kind: kind.join(':') || undefined,
    path,
  };
}

export function withTaskPath(item: string, change: (path: string) => string): string {
  const { label, path } = split(item);
  return path === '' ? item : `${label === undefined ? '' : `${label}=`}${change(path)}`;
}
