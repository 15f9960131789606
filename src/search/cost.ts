/** What a network costs, in time, MACs or parameters: a sum of terms, each of a few widths and at most one choice. */
import { channelsOf, type Widths } from '../graph/channels.js';
import { allOps, type Assignment, type Graph, type Network, type OpNode } from '../graph/ir.js';
import { inputRole, opMacs } from '../graph/ops.js';
import { countMacs } from '../graph/shapes.js';
import { countParameters, isTrainable } from '../graph/weights.js';
import { flowOf, spaceKernelsOf, type Kernel } from '../latency/kernels.js';
import { Predictor } from '../latency/predict.js';
import { groupsOfKernel, keyAt } from '../latency/resized.js';
import type { Table } from '../latency/table.js';
import { product, sum } from '../support/numbers.js';
import type { Unit } from './budget.js';

export interface Term {
  /** The result of its main op. It costs nothing once that is gone. */
  output: string;
  /** It lies in this option of this decision. */
  path?: { decision: number; option: number };
  groups: number[];
  /** Undefined where the table has no answer. */
  at(widths: Widths): number | undefined;
}

export interface Cost {
  unit: Unit;
  fixed: number;
  terms: Term[];
  /** What a derived network costs. The terms only come near it where a branch has gone, and its neighbours fuse anew. */
  exact(network: Network): number | null;
  /** For a time: the calibration that it rests on, or null if none was made for this graph. */
  calibration?: string | null;
}

export interface Limit {
  cost: Cost;
  budget: number;
}

/** A cost at fixed widths: `fixed`, and one of `options` for each decision. */
export interface PathCosts {
  fixed: number;
  options: number[][];
}

export function fullWidths(graph: Graph): number[] {
  return channelsOf(graph).groups.map(({ size }) => size);
}

export function isOnPath({ path }: Term, { decisions }: Graph, assignment: Assignment): boolean {
  return !path || assignment[decisions[path.decision].name] === path.option;
}

export function pathCosts({ decisions }: Graph, cost: Cost, valueOf: (term: Term) => number): PathCosts {
  const costs = { fixed: cost.fixed, options: decisions.map(({ options }) => options.map(() => 0)) };
  for (const term of cost.terms) {
    if (term.path) costs.options[term.path.decision][term.path.option] += valueOf(term);
    else costs.fixed += valueOf(term);
  }
  return costs;
}

/** The cheapest and the dearest choice of paths. */
export function rangeOf({ fixed, options }: PathCosts): { least: number; most: number } {
  const [least, most] = [Math.min, Math.max].map((pick) => fixed + sum(options.map((row) => pick(...row))));
  return { least, most };
}

/** Where the table is silent, a term is taken to shrink with its widths. Only the search sees this, never a result. */
export function guessedAt(graph: Graph, term: Term, widths: Widths): number {
  const known = term.at(widths);
  if (known !== undefined) return known;
  const full = fullWidths(graph);
  return term.at(full)! * Math.max(...term.groups.map((group) => widths[group] / full[group]));
}

function pathsOf({ nodes, decisions }: Graph): Map<string, Term['path']> {
  const paths = new Map<string, Term['path']>();
  for (const node of nodes.filter((each) => each.op === 'Choice')) {
    const decision = decisions.findIndex(({ name }) => name === node.decision);
    node.candidates.forEach(({ nodes }, option) => {
      for (const { outputs } of nodes) paths.set(outputs[0], { decision, option });
    });
  }
  return paths;
}

/** MACs and parameters are products of widths, and take fractions of them too. */
export function countedCost(graph: Graph, unit: 'macs' | 'params'): Cost {
  const [channels, paths] = [channelsOf(graph), pathsOf(graph)];
  const weightsOf = (node: OpNode): string[] =>
    node.inputs.filter((_, slot) => {
      const role = inputRole(node, slot);
      return role && isTrainable(role);
    });
  const terms = allOps(graph).flatMap((node): Term[] => {
    const [output] = node.outputs;
    if (weightsOf(node).length === 0) return [];
    function at(widths: Widths): number {
      const shapeOf = (name: string): readonly number[] => channels.shapeAt(name, widths);
      if (unit === 'params') return sum(weightsOf(node).map((name) => product(shapeOf(name))));
      return opMacs(node, node.inputs.map(shapeOf), shapeOf(output));
    }
    const groups = [...new Set([...node.inputs, output].flatMap((name) => channels.groupsOf(name)))];
    return [{ output, path: paths.get(output), groups, at }];
  });
  return { unit, fixed: 0, terms, exact: unit === 'macs' ? countMacs : countParameters };
}

/** The table must have a time for each kernel of the whole graph. `isCut` takes its calibration for other widths. */
export function latencyCost(graph: Graph, table: Table, isCut: boolean): Cost {
  const [channels, paths, predictor] = [channelsOf(graph), pathsOf(graph), new Predictor(table)];
  const sources = new Map(allOps(graph).map((node) => [node.outputs[0], node]));
  const { batch } = table.profile;
  const { fixed, options } = spaceKernelsOf(graph, batch);
  const kernels = [...fixed, ...options.flat(2)];
  const { overheadMs, msOf, calibration } = predictor.tariff(graph, kernels, isCut);
  function termOf(kernel: Kernel): Term {
    const [output] = kernel.head.output!;
    const groups = groupsOfKernel(kernel, channels);
    const known = new Map<string, number | undefined>();
    function at(widths: Widths): number | undefined {
      const place = groups.map((group) => widths[group]).join();
      if (!known.has(place)) {
        const key = keyAt(kernel, sources.get(output)!, channels, widths);
        known.set(place, key === undefined ? 0 : msOf(key));
      }
      return known.get(place);
    }
    return { output, path: paths.get(output), groups, at };
  }
  return {
    unit: 'ms',
    fixed: overheadMs,
    terms: kernels.map(termOf),
    exact: (network) => predictor.predict(flowOf(network, batch)).latencyMs,
    calibration,
  };
}
