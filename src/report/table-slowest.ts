/** The entries of a table, slowest first. */
import { legend } from './figure.js';
import { html, type Content } from './html.js';
import { bar, BARS, code, fallbackRemark, folded, remark, table, type Section } from './parts.js';
import { counted, digits, unitFor } from './words.js';

const LISTED = 12;

export interface Entry {
  key: string;
  ms: number;
  spreadMs?: number;
  color: string;
  /** What its colour stands for. */
  kind?: string;
  cpuFallback?: string[];
}

export function slowestSection(
  noun: string,
  spread: string,
  entries: Entry[],
  note: string,
): Section | undefined {
  if (entries.length === 0) return undefined;
  const sorted = entries.toSorted((a, b) => b.ms - a.ms);
  const unit = unitFor([sorted[0].ms]);
  const columns = [`Latency (${unit.name})`, `${spread} (${unit.name})`];
  const cellsOf = ({ key, ms, spreadMs, cpuFallback }: Entry): Content[] => [
    [code(key), cpuFallback && html`<small>${fallbackRemark(cpuFallback)}</small>`],
    digits(unit.of(ms)),
    spreadMs === undefined ? '–' : digits(unit.of(spreadMs), 2),
  ];
  const slowest = sorted
    .slice(0, LISTED)
    .map((entry) => cellsOf(entry).toSpliced(1, 0, bar(entry.ms / sorted[0].ms, entry)));
  const keys = sorted
    .slice(0, LISTED)
    .flatMap(({ kind, color }) => (kind ? { name: kind, mark: 'bars' as const, color } : []));
  return {
    id: 'slowest',
    title: `The slowest ${noun.toLowerCase()}s`,
    body: [
      remark(note),
      table([noun, BARS, ...columns], slowest),
      keys.length > 0 && legend(keys),
      sorted.length > LISTED &&
        folded(
          `All ${counted(sorted.length, noun.toLowerCase())}`,
          table([noun, ...columns], sorted.map(cellsOf)),
        ),
    ],
  };
}
