/** The page of a ProxylessNAS or Once-for-All table, whether `--like` or those projects wrote it. */
import type { BlockTable } from '../latency/block-tables.js';
import { describeDevice } from '../runtime/device.js';
import { formatMs, grouped, median } from '../support/numbers.js';
import { colorOf, figure, type Series } from './figure.js';
import type { Content } from './html.js';
import { renderPage } from './page.js';
import {
  adapterCaution,
  beside,
  code,
  fallbackCaution,
  remark,
  tiles,
  verdict,
  type Section,
} from './parts.js';
import { slowestSection } from './table-slowest.js';
import { counted, unitFor, whole } from './words.js';

/** Only a table of `--like` says what it was measured on. */
type Blocks = Pick<BlockTable, 'dialect' | 'times'> & Partial<BlockTable>;

const CHARTS = 4;

function widthsFigure(family: string, blocks: { key: string; ms: number }[], isRatio: boolean): Content {
  const unit = unitFor(blocks.map(({ ms }) => ms));
  const field = (key: string, pattern: RegExp): number => Number(pattern.exec(key)?.[1]);
  const widthOf = (key: string): number =>
    field(key, /-expand:(\d+)/) * (isRatio ? field(key, /-input:\d+x\d+x(\d+)/) : 1);
  const kernels = grouped(blocks, ({ key }) => `Kernel ${field(key, /-kernel:(\d+)/)}`);
  return figure({
    title: 'Inverted bottleneck',
    note: code(family),
    x: { title: 'Middle channels', isWhole: true },
    y: { title: `Latency (${unit.name})`, min: 0 },
    series: [...kernels].map(([name, own], index): Series => ({
      name,
      mark: 'dots',
      color: colorOf(index),
      points: own.map(({ key, ms }) => ({ x: widthOf(key), y: unit.of(ms) })).sort((a, b) => a.x - b.x),
    })),
  });
}

function widthsSection({ dialect, times }: Blocks): Section | undefined {
  const blocks = [...times].flatMap(([key, { mean }]) =>
    /-input:\d+x\d+x\d+.*-expand:\d+-kernel:\d+/.test(key) ? { key, ms: mean } : [],
  );
  const families = [...grouped(blocks, ({ key }) => key.replace(/^expanded_conv-|-(expand|kernel):\d+/g, ''))]
    .filter(([, own]) => new Set(own.map(({ key }) => /-expand:\d+/.exec(key)![0])).size > 1)
    .sort(([, a], [, b]) => Math.max(...b.map(({ ms }) => ms)) - Math.max(...a.map(({ ms }) => ms)))
    .slice(0, CHARTS);
  if (families.length === 0) return undefined;
  return {
    id: 'staircase',
    title: 'Latency over channels',
    body: [
      remark(
        'The slowest blocks that the table has at several widths. It says nothing of the widths between them.',
      ),
      beside(families.map(([family, own]) => widthsFigure(family, own, dialect === 'ProxylessNAS'))),
    ],
  };
}

export function blockPage(name: string, blocks: Blocks): string {
  const { dialect, times, profile, device } = blocks;
  const fallen = new Map(Object.entries(blocks.cpuFallback ?? {}));
  const entries = [...times].map(([key, { mean, variance }]) => ({
    key,
    ms: mean,
    spreadMs: Math.sqrt(variance),
    color: 'c0',
    cpuFallback: fallen.get(key),
  }));
  const means = entries.map(({ ms }) => ms);
  const body = [
    verdict(
      'plain',
      `${counted(times.size, 'block')} of ${dialect}`,
      'This format holds no times of whole networks, so there are no predictions to check against them.',
    ),
    tiles([
      ['Blocks', whole(times.size)],
      means.length > 0 && ['Median block', formatMs(median(means))],
      means.length > 0 && ['Slowest block', formatMs(means.reduce((a, b) => Math.max(a, b)))],
    ]),
    profile && adapterCaution(device, profile.name),
    fallbackCaution(fallen.size, 'block'),
  ];
  return renderPage({
    kind: 'Block table',
    name,
    summary:
      profile && device
        ? `${profile.name} on ${describeDevice(device)}`
        : 'The file does not name its device. Its times are read as milliseconds.',
    sections: [
      { id: 'verdict', title: 'Summary', body },
      slowestSection('Block', 'Standard deviation', entries, 'The mean time of each, as the file has it.'),
      widthsSection(blocks),
    ],
  });
}
