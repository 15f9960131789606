import type { Whole } from '../graph/channels.js';
import type { ChannelsSummary, GroupSummary } from '../commands/channels.js';
import { counted } from '../report/words.js';
import { formatAmount } from '../search/budget.js';
import { formatPercent, sum } from '../support/numbers.js';

/** The trunk of a supernet has dozens of layers. `--json` gives them all. */
const MOST_LAYERS = 4;

function layers(names: string[]): string {
  const rest = names.length - MOST_LAYERS;
  return `${names.slice(0, MOST_LAYERS).join(', ') || 'nothing'}${rest > 0 ? ` and ${rest} more` : ''}`;
}

function groupLines({
  name,
  size,
  channelsPerGate,
  mayClose,
  macsShare,
  timeShare,
  writers,
  readers,
}: GroupSummary): string[] {
  const steps = channelsPerGate > 1 ? ` in steps of ${channelsPerGate}` : '';
  return [
    `${name}: ${counted(size * channelsPerGate, 'channel')}${steps}, ${mayClose ? 'may close' : 'stays open'}`,
    `  costs       ${timeShare === undefined ? '' : `${formatPercent(timeShare)} of the time, `}${formatPercent(macsShare)} of the MACs`,
    `  written by  ${layers(writers)}`,
    `  read by     ${layers(readers)}`,
  ];
}

function wholeLine({ name, size, reason }: Whole): string {
  return `  ${name} (${size}): ${reason}`;
}

export function showChannels({ model, macs, groups, whole, refusals }: ChannelsSummary): string {
  const gates = sum(groups.map(({ size }) => size));
  return [
    [
      `${model}: ${counted(groups.length, 'channel group')}, ${counted(gates, 'gate')}, ${formatAmount(macs, 'macs')}`,
    ],
    groups.flatMap(groupLines),
    ['These channels stay whole:', ...whole.map(wholeLine)],
    refusals.length > 0
      ? ['"trimtab prune" would refuse this model:', ...refusals.map((reason) => `  ${reason}`)]
      : [],
  ]
    .filter((lines) => lines.length > 0)
    .map((lines) => lines.join('\n'))
    .join('\n\n');
}
