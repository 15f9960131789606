/** The entries of a table, slowest first. */
import { fallbackRemark } from './cautions.js';
import { html, type Content } from './html.js';
import { bar, BARS, code, folded, remark, table, type Section } from './parts.js';
import { counted, digits, unitFor } from './words.js';

const LISTED = 12;

export interface Entry {
  key: string;
  ms: number;
  spreadMs?: number;
  color: string;
  cpuFallback?: string[];
}

export function slowestSection(
  noun: string,
  spread: string,
  entries: Entry[],
  note: Content,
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
  return {
    id: 'slowest',
    title: `The slowest ${noun.toLowerCase()}s`,
    body: [
      remark(`What each adds to a network, before any calibration.`),
      table([noun, BARS, ...columns], slowest),
      note,
      sorted.length > LISTED &&
        folded(
          `All ${counted(sorted.length, noun.toLowerCase())}`,
          table([noun, ...columns], sorted.map(cellsOf)),
        ),
    ],
  };
}
