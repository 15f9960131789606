import { existsSync } from 'node:fs';
import { extname } from 'node:path';
import { z } from 'zod';
import { readArchitecture } from '../graph/architecture.js';
import { channelsOf, type Gate, type Whole } from '../graph/channels.js';
import { assign } from '../graph/derive.js';
import { allOps, type Assignment, type Graph } from '../graph/ir.js';
import { livenessOf } from '../graph/liveness.js';
import { closableGroups } from '../graph/survivors.js';
import { modelFile } from '../hub/models.js';
import { modelFlags } from '../latency/advice.js';
import { parseOptions, positional, reading, shape, tablePath, text, type Hooks } from '../options/options.js';
import { problemOf, problemOptions } from '../options/problem.js';
import { importModel } from '../runtime/import.js';
import { readTableFor } from '../run/tables.js';
import {
  costAt,
  countedCost,
  fullWidths,
  isOnPath,
  latencyCost,
  rangeOf,
  wholeCosts,
  type Cost,
  type Term,
} from '../search/cost.js';
import { isSpaceFile, loadSpace } from '../spaces/load.js';
import { ARCHITECTURE_NAMES, buildArchitecture, buildSpace, SPACE_NAMES } from '../spaces/registry.js';
import { InputError, listSome } from '../support/errors.js';
import { roundTo, sum } from '../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import { nearest } from '../support/suggest.js';

const NAMES = [...SPACE_NAMES, ...ARCHITECTURE_NAMES];
const SOURCES = `an .onnx file, a URL, a hub name, an architecture.json, a space file or module, or one of ${NAMES.join(', ')}`;

export const channelsOptions = z.strictObject({
  model: positional('MODEL', text(SOURCES), SOURCES).meta(reading('model')),
  shape,
  table: tablePath.optional().describe("Latency table, for each group's share of the time"),
  ...problemOptions,
});

export type ChannelsOptions = z.input<typeof channelsOptions>;

export interface GroupSummary extends Omit<Gate, 'kind' | 'offset'> {
  /** Whether it can lose all its channels while the other groups keep some. */
  mayClose: boolean;
  /** Of the layers that make or read its channels, the part that is in proportion to them. Groups overlap. */
  macsShare: number;
  /** Of the kernels that do. Only with a table. */
  timeShare?: number;
}

export interface ChannelsSummary {
  model: string;
  /** For one example. In a space, of the architecture with the most. */
  macs: number;
  groups: GroupSummary[];
  whole: Whole[];
  /** Why `prune` would refuse an ONNX model. Empty if it would not. */
  refusals: string[];
}

async function readSource(
  { model: name, shape, ...problem }: Omit<z.output<typeof channelsOptions>, 'table'>,
  onProgress: OnProgress,
): Promise<{ graph: Graph; flags: string; refusals?: string[] }> {
  const model = await modelFile(name, onProgress);
  const isSpace = SPACE_NAMES.includes(model) || isSpaceFile(model);
  const extension = extname(model).toLowerCase();
  if (!isSpace && !NAMES.includes(model) && extension !== '.onnx' && extension !== '.json') {
    const meant = nearest(model, NAMES);
    throw new InputError(
      `${existsSync(model) ? 'Cannot read' : 'Unknown model'} "${model}". ${meant ? `Did you mean "${meant}"?` : `Give ${SOURCES}.`}`,
    );
  }
  if (shape && extension !== '.onnx') {
    throw new InputError(`--shape is for the free dimensions of an .onnx file, and ${model} is not one.`);
  }
  if (isSpace)
    return {
      graph: buildSpace(await loadSpace(model), await problemOf(problem, onProgress)),
      flags: `--space ${name}`,
    };
  const flags = modelFlags([name], shape);
  if (NAMES.includes(model))
    return { graph: buildArchitecture(model, await problemOf(problem, onProgress)), flags: '--model MODEL' };
  const [misplaced] = Object.entries(problem).find(([, value]) => value !== undefined) ?? [];
  if (misplaced) throw new InputError(`--${misplaced} is for a space. ${name} has its own shapes.`);
  if (extension === '.json') return { graph: readArchitecture(model).graph, flags: '--model MODEL' };
  const { graph, notes, obstacles = [] } = await importModel(model, shape, { isLenient: true });
  for (const message of notes) onProgress({ type: 'note', message });
  const uncut = channelsOf(graph).count === 0 ? ['It has no channels that can be cut.'] : [];
  return { graph, flags, refusals: [...obstacles, ...uncut] };
}

/** By group: what its channels cost, as a share of an architecture that has them. */
function sharesOfGroups(graph: Graph, cost: Cost, assignments: Assignment[]): number[] {
  const [full, costs] = [fullWidths(graph), wholeCosts(graph, cost)];
  const terms = full.map((): Term[] => []);
  for (const term of cost.terms) for (const group of term.groups) terms[group].push(term);
  return full.map((size, group) => {
    const own = terms[group].filter((term) => isOnPath(term, graph, assignments[group]));
    const whole = sum(own.map((term) => term.at(full)!));
    full[group] = 0;
    const left = sum(own.map((term) => term.at(full) ?? 0));
    full[group] = size;
    const total = costAt(
      costs,
      graph.decisions.map(({ name }) => assignments[group][name]),
    );
    return total > 0 ? roundTo((whole - left) / total, 3) : 0;
  });
}

/** By group: an assignment that runs it, since a group of a candidate that is not picked can always close. */
function assignmentsThrough(graph: Graph): Assignment[] {
  const channels = channelsOf(graph);
  if (graph.wiring) {
    const { conditions, needed } = livenessOf(graph);
    const results = new Map(allOps(graph).map(({ name, outputs }) => [name, outputs[0]]));
    return channels.groups.map(({ writers }) => {
      const options = conditions.example(needed.get(results.get(writers[0])!)!);
      return assign(graph, (decision) => options[decision]);
    });
  }
  const assignments = channels.groups.map(() => assign(graph, () => 0));
  for (const node of graph.nodes) {
    if (node.op !== 'Choice') continue;
    for (const [option, { nodes }] of [...node.candidates.entries()].reverse()) {
      for (const group of nodes.flatMap(({ outputs }) => channels.groupsOf(outputs[0]))) {
        assignments[group][node.decision] = option;
      }
    }
  }
  return assignments;
}

/** Lists the channels of a model or a space that are cut together, and those that cannot be cut. */
export async function describeChannels(
  given: ChannelsOptions,
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<ChannelsSummary> {
  const { table, ...options } = parseOptions(channelsOptions, given);
  const { graph, flags, refusals = [] } = await readSource(options, onProgress);
  const { groups, whole } = channelsOf(graph);
  const [assignments, macs] = [assignmentsThrough(graph), countedCost(graph, 'macs')];
  const time =
    table === undefined ? undefined : latencyCost(graph, readTableFor(table, { graph, flags }).table, false);
  const [macsShares, timeShares] = [
    sharesOfGroups(graph, macs, assignments),
    time && sharesOfGroups(graph, time, assignments),
  ];
  const closable = closableGroups(graph, assignments);
  return {
    model: options.model,
    macs: rangeOf(wholeCosts(graph, macs)).most,
    groups: groups.map(({ name, size, channelsPerGate, writers, readers }, group) => ({
      name,
      size,
      channelsPerGate,
      mayClose: closable[group],
      macsShare: macsShares[group],
      ...(timeShares && { timeShare: timeShares[group] }),
      writers,
      readers,
    })),
    whole,
    refusals,
  };
}

/** What to tell someone who prunes `graph` about the channels that an op keeps whole. Empty if there are none. */
export function blockedLines(graph: Graph): string[] {
  const blocked = channelsOf(graph).whole.filter(({ isBlocked }) => isBlocked);
  if (blocked.length === 0) return [];
  const count = sum(blocked.map(({ size }) => size));
  const lines = blocked.map(({ name, size, reason }) => `${name} (${size}): ${reason}`);
  return [
    `${count} ${count === 1 ? 'channel stays' : 'channels stay'} whole. "trimtab channels" lists every group.`,
    ...listSome(lines, 5).split('\n'),
  ];
}
