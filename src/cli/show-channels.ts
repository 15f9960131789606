import type { Whole } from '../graph/channels.js';
import type { ChannelsSummary, GroupSummary } from '../commands/channels.js';
import { counted } from '../report/words.js';
import { sum } from '../support/numbers.js';

/** The trunk of a supernet has dozens of layers. `--json` gives them all. */
const MOST_LAYERS = 4;

function layers(names: string[]): string {
  const rest = names.length - MOST_LAYERS;
  return `${names.slice(0, MOST_LAYERS).join(', ') || 'nothing'}${rest > 0 ? ` and ${rest} more` : ''}`;
}

function groupLines({ name, size, channelsPerGate, mayClose, writers, readers }: GroupSummary): string[] {
  const steps = channelsPerGate > 1 ? ` in steps of ${channelsPerGate}` : '';
  return [
    `${name}: ${counted(size * channelsPerGate, 'channel')}${steps}, ${mayClose ? 'may close' : 'stays open'}`,
    `  written by  ${layers(writers)}`,
    `  read by     ${layers(readers)}`,
  ];
}

function wholeLine({ name, size, reason }: Whole): string {
  return `  ${name} (${size}): ${reason}`;
}

export function showChannels({ model, groups, whole }: ChannelsSummary): string {
  const gates = sum(groups.map(({ size }) => size));
  return [
    [`${model}: ${counted(groups.length, 'channel group')}, ${counted(gates, 'gate')}`],
    groups.flatMap(groupLines),
    ['These channels stay whole:', ...whole.map(wholeLine)],
  ]
    .filter((lines) => lines.length > 0)
    .map((lines) => lines.join('\n'))
    .join('\n\n');
}
