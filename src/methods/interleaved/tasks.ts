/** The tasks of an interleaved search: their data and supernets, and what they must have in common. */
import { isDeepStrictEqual } from 'node:util';
import type { Dataset } from '../../data/dataset.js';
import { TASKS, type MaskName, type TaskName } from '../../data/form.js';
import type { Graph } from '../../graph/ir.js';
import { formatShape, sameShape } from '../../graph/ops.js';
import { checkSeams } from '../../latency/seams.js';
import { dataFor, problemFlags, problemOfData } from '../../options/problem.js';
import { isTaskName, parseTask, type TaskEntry } from '../../options/task-list.js';
import type { Subject } from '../../run/tables.js';
import { loadSpace } from '../../spaces/load.js';
import { buildSpace } from '../../spaces/registry.js';
import { InputError } from '../../support/errors.js';
import { suggestion } from '../../support/suggest.js';
import { quoted } from '../../support/text.js';
import { taskOf, type Task } from '../../train/task.js';
import type { InterleavedRequest } from './options.js';

export interface SearchTask {
  name: string;
  /** The options that give its data to a command of one task. */
  source: { data: string; task?: TaskName; mask?: MaskName };
  data: Dataset;
  task: Task;
  graph: Graph;
  subject: Subject;
}

export function checkEntries(entries: TaskEntry[]): void {
  if (entries.length < 2)
    throw new InputError(
      'interleaved needs two or more tasks. Give --tasks once for each, as in --tasks digits=my-digits --tasks letters=my-letters.',
    );
  const taken = new Set<string>();
  for (const { name, kind, path } of entries) {
    if (!path) throw new InputError(`The task ${quoted(name)} has no path. Write it as NAME=PATH.`);
    if (!isTaskName(name))
      throw new InputError(
        `${quoted(name)} cannot name a task and its folder. Write NAME=PATH, with up to 64 letters, digits, - and _ in the name.`,
      );
    if (kind && !TASKS.includes(kind as TaskName))
      throw new InputError(
        `The task ${name} has the unknown kind ${quoted(kind)}. ${suggestion(kind, [...TASKS])}`,
      );
    // Some file systems ignore case.
    if (taken.has(name.toLowerCase()))
      throw new InputError(`Two tasks are called ${name}. Give each its own name, as NAME=PATH.`);
    taken.add(name.toLowerCase());
  }
}

function checkAlike(first: SearchTask, { name, graph }: SearchTask): void {
  const [wanted, own] = [first.graph, graph].map(({ inputs }) => inputs[0].shape.slice(1));
  if (!sameShape(wanted, own))
    throw new InputError(
      `The task ${first.name} has inputs of ${formatShape(wanted)}, and ${name} of ${formatShape(own)}. Each encoder reads the next task's inputs too, so they need one shape. --input converts images to one.`,
    );
  if (!isDeepStrictEqual(first.graph.decisions, graph.decisions))
    throw new InputError(
      `${graph.name} has other choices for the task ${name} than for ${first.name}, so they cannot share an architecture.`,
    );
}

export async function loadTasks({ run, options, onProgress }: InterleavedRequest): Promise<SearchTask[]> {
  const entries = (options.tasks ?? []).map(parseTask);
  checkEntries(entries);
  const kinds = entries.map(({ kind }) => (kind as TaskName | undefined) ?? options.task);
  const space = await loadSpace(options.space);
  const isMasked = kinds.map((kind) => (kind ?? space.task) === 'inpainting');
  if (options.mask && !isMasked.includes(true))
    throw new InputError(
      '--mask is for inpainting, but no task is of that kind. Write one as NAME:inpainting=PATH.',
    );
  const tasks: SearchTask[] = [];
  for (const [index, { name, path }] of entries.entries()) {
    const source = {
      data: path,
      task: kinds[index],
      mask: isMasked[index] ? options.mask : undefined,
    };
    try {
      const digest = run.dataDigest?.split(',')[index];
      const data = await dataFor({ ...options, ...source }, { digest, usualTask: space.task, onProgress });
      // A run of `train` has no space to tell it that.
      if (data.form?.task === 'inpainting') source.task = 'inpainting';
      const problem = problemOfData(data, options);
      const graph = buildSpace(space, problem);
      checkSeams(space, graph);
      const flags = problemFlags(options.space, problem);
      tasks.push({ name, source, data, task: taskOf(data), graph, subject: { graph, isSpace: true, flags } });
    } catch (error) {
      throw inTask(name, error);
    }
    checkAlike(tasks[0], tasks[index]);
  }
  const [{ graph }] = tasks;
  if (graph.decisions.length === 0)
    throw new InputError(
      `interleaved learns choices of paths, but ${graph.name} has none. Name a --space with choices, such as mbconv.`,
    );
  return tasks;
}

/** Says which task a refusal is about. */
export function inTask(name: string, error: unknown): unknown {
  return error instanceof InputError ? new InputError(`Task ${name}: ${error.message}`) : error;
}
