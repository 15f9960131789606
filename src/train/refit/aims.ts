/** Which of the original's values each layer of a cut network should reproduce. */
import { channelsOf, widthsOf, type Masks } from '../../graph/channels.js';
import type { Network, OpNode } from '../../graph/ir.js';
import { channelAxis, operandsOf, sameShape } from '../../graph/ops.js';
import { remainsOf, type Remains } from '../../graph/remains.js';
import { inferShapes } from '../../graph/shapes.js';
import { grouped, range } from '../../support/numbers.js';
import { scheduleOf } from '../forward.js';
import { layersOf, type Layer } from './linear.js';

export interface Aim {
  layer: Layer;
  /** The value of the original, and those of its channels that are left. */
  target: string;
  channels: number[];
  /** The original's result of the same layer. */
  source: string;
  /** What is added to the layer's result to make the target. Its errors are then repaired too. */
  skip?: string;
}

/** The values of `member` that are no longer those of `whole`, apart from the channels that they lack. */
function changedValues(whole: Network, member: Network): Set<string> {
  const { maskedWeights, maskedNorms, shapeOf } = channelsOf(whole);
  const [before, changed] = [new Map(whole.nodes.map((node) => [node.outputs[0], node])), new Set<string>()];
  for (const node of member.nodes) {
    const [[result], weight] = [node.outputs, node.inputs[1]];
    const isCut =
      (maskedWeights.has(weight) && member.weights[weight][1] !== whole.weights[weight][1]) ||
      (maskedNorms.has(result) && !sameShape(inferShapes(member)(result), shapeOf(result)));
    const isRewired = before.get(result)?.inputs.join() !== node.inputs.join();
    if (isCut || isRewired || operandsOf(node).some((name) => changed.has(name)))
      for (const name of node.outputs) changed.add(name);
  }
  return changed;
}

/** Where a branch has gone and its join with it: by the value that is left, the result of that join. */
function joinsOf(whole: Network, member: Network, masks: Masks): Map<string, string> {
  const { nodes, constants } = remainsOf(whole, {}, widthsOf(masks)) as Remains;
  const left = new Set(member.nodes.flatMap(({ outputs }) => outputs));
  const joins = nodes.filter(
    ({ inputs, outputs }) => !left.has(outputs[0]) && inputs.some((name) => constants.has(name)),
  );
  return new Map(
    joins.map(({ inputs, outputs }) => [inputs.find((name) => !constants.has(name))!, outputs[0]]),
  );
}

/** In the order in which the layers run. Those that still compute what they did are left out. */
export function aimsOf(whole: Network, member: Network, masks: Masks): Aim[] {
  const [{ groups, shapeOf: before }, shapeOf] = [channelsOf(whole), inferShapes(member)];
  const open = new Set(groups.flatMap(({ offset }, group) => masks[group].map((gate) => offset + gate)));
  const [changed, joins] = [changedValues(whole, member), joinsOf(whole, member, masks)];
  const nodes = scheduleOf(member).nodes as OpNode[];
  const places = new Map(
    nodes.flatMap(({ outputs }, place) => outputs.map((name) => [name, place] as const)),
  );
  const reads = grouped(
    nodes.flatMap((node) => operandsOf(node).map((name) => ({ name, node }))),
    ({ name }) => name,
  );
  const sources = new Map(whole.nodes.map(({ inputs, outputs }) => [inputs[1], outputs[0]]));

  function sumWith(result: string): { value: string; skip?: string } {
    const [{ node } = { node: undefined }, ...others] = reads.get(result) ?? [];
    const skip = node?.op === 'Add' ? node.inputs.find((name) => name !== result) : undefined;
    const isThere = skip !== undefined && (places.get(skip) ?? Infinity) < places.get(result)!;
    return isThere &&
      others.length === 0 &&
      !member.outputs.includes(result) &&
      sameShape(shapeOf(skip), shapeOf(result))
      ? { value: node!.outputs[0], skip }
      : { value: result };
  }
  return layersOf(member).flatMap((layer): Aim[] => {
    const [[result], axis] = [layer.node.outputs, channelAxis(layer.node)];
    const { value, skip } = sumWith(result);
    let target = value;
    while (joins.has(target)) target = joins.get(target)!;
    if (!changed.has(value) && target === value) return [];
    const gates = channelsOf(whole).gatesOf(target, axis);
    const channels = range(before(target)[axis]).filter(
      (at) => !gates || gates[at] < 0 || open.has(gates[at]),
    );
    if (!sameShape(before(target).with(axis, channels.length), shapeOf(result))) return [];
    return [{ layer, target, channels, source: sources.get(layer.node.inputs[1])!, skip }];
  });
}
