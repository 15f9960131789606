/** What a network costs, in time, MACs or parameters: a sum of terms, each of a few widths and of the choices that it needs. */
import { channelsOf, type Widths } from '../graph/channels.js';
import type { Amounts, Condition } from '../graph/conditions.js';
import { assign } from '../graph/derive.js';
import { allOps, type Assignment, type Graph } from '../graph/ir.js';
import { livenessOf } from '../graph/liveness.js';
import { opMacs, recordOf } from '../graph/ops.js';
import { trainedInputs } from '../graph/weights.js';
import { listKernels, spaceKernelsOf, type Kernel } from '../latency/kernels.js';
import { Predictor } from '../latency/predict.js';
import { groupsOfKernel, keyAt, sourcesOf } from '../latency/resized.js';
import type { Table } from '../latency/table.js';
import { opsetsOf } from '../onnx/steps.js';
import { argMax, product, sum } from '../support/numbers.js';
import { COUNTS, type Meter } from './budget.js';
import { extremeOptions, type PathCosts } from './neighbours.js';

export interface Term {
  /** The result of its main op. It costs nothing once that is gone. */
  output: string;
  /** It lies in this option of this decision. */
  path?: { decision: number; option: number };
  /** In place of `path`, where connections are learned: the architectures that have it. */
  when?: Condition;
  groups: number[];
  /** Undefined where the table has no answer. */
  at(widths: Widths): number | undefined;
}

/** The terms only come near the `exact` cost where a branch has gone, and its neighbours fuse anew. */
export interface Cost extends Meter {
  fixed: number;
  terms: Term[];
  /** For a time: the calibration that it rests on, or null if none was made for this graph. */
  calibration?: string | null;
}

export function fullWidths(graph: Graph): number[] {
  return channelsOf(graph).groups.map(({ size }) => size);
}

export function isOnPath({ path, when }: Term, graph: Graph, assignment: Assignment): boolean {
  const optionOf = (decision: number): number => assignment[graph.decisions[decision].name];
  if (when !== undefined) return livenessOf(graph).conditions.holds(when, optionOf);
  return !path || optionOf(path.decision) === path.option;
}

export function pathCosts(graph: Graph, cost: Cost, valueOf: (term: Term) => number): PathCosts {
  const costs = { fixed: cost.fixed, options: graph.decisions.map(({ options }) => options.map(() => 0)) };
  const amounts: Amounts = new Map();
  for (const term of cost.terms) {
    if (term.when !== undefined) amounts.set(term.when, (amounts.get(term.when) ?? 0) + valueOf(term));
    else if (term.path) costs.options[term.path.decision][term.path.option] += valueOf(term);
    else costs.fixed += valueOf(term);
  }
  return graph.wiring ? { ...costs, joint: { conditions: livenessOf(graph).conditions, amounts } } : costs;
}

/** At the full widths. */
export function wholeCosts(graph: Graph, cost: Cost): PathCosts {
  const full = fullWidths(graph);
  return pathCosts(graph, cost, (term) => term.at(full)!);
}

/** The same costs as shares of `whole`. */
export function sharesOf({ fixed, options, joint }: PathCosts, whole: number): PathCosts {
  const shares = { fixed: fixed / whole, options: options.map((row) => row.map((cost) => cost / whole)) };
  if (!joint) return shares;
  const amounts = new Map([...joint.amounts].map(([when, amount]) => [when, amount / whole]));
  return { ...shares, joint: { ...joint, amounts } };
}

/** What the architecture costs that takes these options. */
export function costAt({ fixed, options, joint }: PathCosts, taken: number[]): number {
  const shared = joint ? joint.conditions.around(joint.amounts, taken).value : 0;
  return fixed + sum(options.map((row, decision) => row[taken[decision]])) + shared;
}

/** The options of the cheapest or the dearest architecture. With joint costs, that is the best that a search finds. */
export function extremeOf(costs: PathCosts, end: 'least' | 'most'): number[] {
  const sign = end === 'most' ? 1 : -1;
  if (costs.joint) return extremeOptions(costs, sign);
  return costs.options.map((row) => argMax(row.map((cost) => sign * cost)));
}

/** That architecture of a space, at its full widths. */
export function extremeMember(space: Graph, cost: Cost, end: 'least' | 'most'): Assignment {
  const options = extremeOf(wholeCosts(space, cost), end);
  return assign(space, (decision) => options[decision]);
}

/** The costs of the cheapest and the dearest choice of paths. */
export function rangeOf(costs: PathCosts): { least: number; most: number } {
  return { least: costAt(costs, extremeOf(costs, 'least')), most: costAt(costs, extremeOf(costs, 'most')) };
}

/** Where the table is silent, a term is taken to shrink with its widths. Only the search sees this, never a result. */
export function guessedAt(graph: Graph, term: Term, widths: Widths): number {
  const known = term.at(widths);
  if (known !== undefined) return known;
  const full = fullWidths(graph);
  return term.at(full)! * Math.max(...term.groups.map((group) => widths[group] / full[group]));
}

/** By the result of an op: what has to be chosen for it to run. */
function placesOf(graph: Graph): Map<string, Pick<Term, 'path' | 'when'>> {
  if (graph.wiring) return new Map([...livenessOf(graph).needed].map(([name, when]) => [name, { when }]));
  const { nodes, decisions } = graph;
  const places = new Map<string, Pick<Term, 'path'>>();
  for (const node of nodes.filter((each) => each.op === 'Choice')) {
    const decision = decisions.findIndex(({ name }) => name === node.decision);
    node.candidates.forEach(({ nodes }, option) => {
      for (const { outputs } of nodes) places.set(outputs[0], { path: { decision, option } });
    });
  }
  return places;
}

/** MACs and parameters are products of widths, and take fractions of them too. */
export function countedCost(graph: Graph, unit: 'macs' | 'params'): Cost {
  const [channels, places] = [channelsOf(graph), placesOf(graph)];
  const counted = new Set<string>();
  const terms = allOps(graph).flatMap((node): Term[] => {
    const [output] = node.outputs;
    // Rivals in a choice each pay for a weight that they share. One network pays once.
    const weights = trainedInputs(node).filter((name) => places.has(output) || !counted.has(name));
    if (!places.has(output)) weights.forEach((name) => counted.add(name));
    const opaque = (node.op === 'Opaque' && node.attributes.params) || 0;
    function at(widths: Widths): number {
      const shapeOf = (name: string): readonly number[] => channels.shapeAt(name, widths);
      if (unit === 'params') return opaque + sum(weights.map((name) => product(shapeOf(name))));
      return opMacs(node, node.inputs.map(shapeOf), shapeOf(output));
    }
    if (trainedInputs(node).length === 0 && !recordOf(node).macs) return [];
    const groups = [...new Set([...node.inputs, output].flatMap((name) => channels.groupsOf(name)))];
    return [{ output, ...places.get(output), groups, at }];
  });
  return { unit, fixed: 0, terms, exact: COUNTS[unit] };
}

/** The table must have a time for each kernel of the whole graph. `isCut` takes its calibration for other widths. */
export function latencyCost(graph: Graph, table: Table, isCut: boolean): Cost {
  const [channels, places, predictor] = [channelsOf(graph), placesOf(graph), new Predictor(table)];
  const opset = opsetsOf(graph)[''];
  const { batch } = table.profile;
  const all = spaceKernelsOf(graph, batch);
  const kernels = listKernels(all);
  const { overheadMs, msOf, calibration } = predictor.tariff(graph, kernels, isCut);
  function termOf(kernel: Kernel): Term {
    const [output] = sourcesOf(kernel)[0].outputs;
    const groups = groupsOfKernel(kernel, channels);
    const known = new Map<string, number | undefined>();
    function at(widths: Widths): number | undefined {
      const place = groups.map((group) => widths[group]).join();
      if (!known.has(place)) {
        const key = keyAt(kernel, channels, widths, opset);
        known.set(place, key === undefined ? 0 : msOf(key));
      }
      return known.get(place);
    }
    return { output, ...places.get(output), groups, at };
  }
  return {
    unit: 'ms',
    fixed: overheadMs,
    terms: graph.wiring
      ? all.wired.map(({ kernel, when }) => ({ ...termOf(kernel), when }))
      : kernels.map(termOf),
    exact: (network) => predictor.predict(network).latencyMs,
    calibration,
  };
}
