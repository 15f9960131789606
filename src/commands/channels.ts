import { existsSync } from 'node:fs';
import { extname } from 'node:path';
import { z } from 'zod';
import { readArchitecture } from '../graph/architecture.js';
import { channelsOf, type Gate, type Whole } from '../graph/channels.js';
import { assign } from '../graph/derive.js';
import { allOps, type Assignment, type Graph } from '../graph/ir.js';
import { livenessOf } from '../graph/liveness.js';
import { survivors } from '../graph/survivors.js';
import { modelFile } from '../hub/models.js';
import { parseOptions, positional, reading, shape, text, type Hooks } from '../options/options.js';
import { problemOf, problemOptions } from '../options/problem.js';
import { importModel } from '../runtime/import.js';
import { isSpaceFile, loadSpace } from '../spaces/load.js';
import { ARCHITECTURE_NAMES, buildArchitecture, buildSpace, SPACE_NAMES } from '../spaces/registry.js';
import { InputError, listSome } from '../support/errors.js';
import { sum } from '../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import { nearest } from '../support/suggest.js';

const NAMES = [...SPACE_NAMES, ...ARCHITECTURE_NAMES];
const SOURCES = `an .onnx file, a URL, a hub name, an architecture.json, a space file or module, or one of ${NAMES.join(', ')}`;

export const channelsOptions = z.strictObject({
  model: positional('MODEL', text(SOURCES), SOURCES).meta(reading('model')),
  shape,
  ...problemOptions,
});

export type ChannelsOptions = z.input<typeof channelsOptions>;

export interface GroupSummary extends Omit<Gate, 'kind' | 'offset'> {
  /** Whether it can lose all its channels while the other groups keep some. */
  mayClose: boolean;
}

export interface ChannelsSummary {
  model: string;
  groups: GroupSummary[];
  whole: Whole[];
}

async function readSource(options: z.output<typeof channelsOptions>, onProgress: OnProgress): Promise<Graph> {
  const { model: name, shape, ...problem } = options;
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
  if (isSpace) return buildSpace(await loadSpace(model), await problemOf(problem, onProgress));
  if (NAMES.includes(model)) return buildArchitecture(model, await problemOf(problem, onProgress));
  const [misplaced] = Object.entries(problem).find(([, value]) => value !== undefined) ?? [];
  if (misplaced) throw new InputError(`--${misplaced} is for a space. ${name} has its own shapes.`);
  if (extension === '.json') return readArchitecture(model).graph;
  const { graph, notes } = await importModel(model, shape);
  for (const message of notes) onProgress({ type: 'note', message });
  return graph;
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
  const options = parseOptions(channelsOptions, given);
  const graph = await readSource(options, onProgress);
  const { groups, whole } = channelsOf(graph);
  const sizes = groups.map(({ size }) => size);
  const assignments = assignmentsThrough(graph);
  return {
    model: options.model,
    groups: groups.map(({ name, size, channelsPerGate, writers, readers }, group) => {
      const mayClose = survivors(graph, assignments[group], sizes.with(group, 0)) !== undefined;
      return { name, size, channelsPerGate, mayClose, writers, readers };
    }),
    whole,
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
