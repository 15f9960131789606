/**
 * Models that reveal what a kernel costs inside a network. Timed alone, a kernel also pays for the call, for
 * copying its inputs and outputs and for layout conversions, which together can be several times its real cost.
 *
 * A probe has lanes of producer → kernel → consumer. Its twin leaves the kernel out and is otherwise the same, so
 * the difference of their times is that of one kernel for each lane.
 */
import type { Network } from '../graph/ir.js';
import { hasTrait } from '../graph/ops.js';
import { macsOf } from '../onnx/macs.js';
import { renamed } from '../onnx/nodes.js';
import type { Mode } from '../onnx/quantise-plan.js';
import { isAccelerator, type Profile } from '../runtime/profile.js';
import type { Trial } from '../runtime/readings.js';
import { inPrecision, type Runnable } from '../runtime/runnable.js';
import { clamp, product, range, sum } from '../support/numbers.js';
import { isFeatureMap, kernelsOf, type Kernel } from './kernels.js';
import { Scaffold } from './scaffold.js';
import type { Table } from './table.js';

const MOST_LANES = 8;
/** In MACs: well above the noise of a call. */
const WORK_OF_A_PROBE = 8e6;
/** That of the probes of a table which knows one reference alone. */
const FORMER_WORK = 1.2e7;
const FAST_REFERENCE_MS = 0.25;
/** Moving an element takes about as long as this many MACs. */
const WORK_OF_AN_ELEMENT = 16;
/** A float constant up to this size may be a bound, an exponent or a scale, and keeps its value. */
const MOST_KEPT_VALUES = 64;
/** Marks the nodes of a probe that belong to its kernel. */
export const KERNEL_PREFIX = 'kernel:';

/** The values of a network that its probes cannot replace by random numbers. */
export function neededContents(network: Network<'Onnx'>): string[] {
  return kernelsOf(network).flatMap(({ nodes, operands, values }) => {
    const isValueDependent = nodes.some((node) => hasTrait(node, 'valueDependent'));
    return operands.filter((name) => {
      const value = values.get(name)!;
      if (value.type !== 'float32' || product(value.shape) <= MOST_KEPT_VALUES) return true;
      return isValueDependent && !isFeatureMap(value);
    });
  });
}

/** Roughly, in MACs. */
export function workOf(kernel: Kernel): number {
  const elements = [...kernel.operands, ...kernel.results].map((name) =>
    product(kernel.values.get(name)?.shape ?? []),
  );
  return macsOf(kernel) + WORK_OF_AN_ELEMENT * sum(elements);
}

/** A slow processor gets less, since its calls are no slower. */
export function workOfAProbe({ profile, referenceMs, otherReferencesMs }: Table): number {
  if (!otherReferencesMs) return FORMER_WORK;
  return WORK_OF_A_PROBE * (isAccelerator(profile) ? 1 : clamp(FAST_REFERENCE_MS / referenceMs, 1 / 8, 1));
}

export function lanesFor(kernel: Kernel, work = WORK_OF_A_PROBE): number {
  return clamp(Math.round(work / workOf(kernel)), 1, MOST_LANES);
}

/** Adds the kernel's nodes, reading `operands`, and returns the names of its results. */
function addKernel(scaffold: Scaffold, kernel: Kernel, operands: Map<string, string>): string[] {
  const names = new Map(operands);
  for (const name of kernel.operands)
    if (!names.has(name)) names.set(name, scaffold.weight(kernel.values.get(name)!));
  for (const node of kernel.nodes) {
    for (const name of node.outputs) names.set(name, scaffold.fresh());
    scaffold.add({
      ...renamed(node.attributes.proto, (name) => names.get(name) ?? name),
      name: KERNEL_PREFIX + scaffold.fresh(),
    });
  }
  return kernel.results.map((name) => names.get(name)!);
}

function computedOperands({ operands, values }: Kernel): string[] {
  return operands.filter((name) => values.get(name)!.kind === 'computed');
}

function probe(
  kernel: Kernel,
  lanes: number,
  hasKernel: boolean,
  precision: Profile['precision'],
  mode?: Mode,
): Runnable {
  const { key, network, values, results, plain } = kernel;
  const scaffold = new Scaffold(`a probe of ${key}`, network);
  const operands = computedOperands(kernel);
  // Integer kernels share one layout whatever their channels, so in int8 every feature map lies between layers.
  const isLayered = (name: string): boolean =>
    isFeatureMap(values.get(name)) && (precision === 'int8' || !plain.has(name));
  for (let lane = 0; lane < lanes; lane++) {
    // With its own inputs and weights, no lane is a common subexpression of another.
    const made = operands.map((name) =>
      isLayered(name) ? scaffold.layer(values.get(name)!) : scaffold.input(values.get(name)!),
    );
    // In a network it could not be fused into the layer before it. A second reader keeps it so.
    if (hasTrait(kernel.head, 'fuses')) {
      operands.forEach((name, slot) => isLayered(name) && scaffold.endInLayer(made[slot], values.get(name)!));
    }
    const [originals, ends] = hasKernel
      ? [results, addKernel(scaffold, kernel, new Map(operands.map((name, slot) => [name, made[slot]])))]
      : [operands, made];
    // Both twins get as many consumers, whose cost then cancels.
    for (const turn of range(ends.length && Math.max(operands.length, results.length))) {
      const [original, end] = [originals, ends].map((names) => names[turn % ends.length]);
      if (isLayered(original)) scaffold.endInLayer(end, values.get(original)!);
      else scaffold.end(end, values.get(original), turn);
    }
  }
  return inPrecision(scaffold.finish(), { precision }, mode);
}

export function kernelTrial(
  kernel: Kernel,
  precision: Profile['precision'] = 'float32',
  { mode, work }: { mode?: Mode; work?: number } = {},
): Trial {
  const copies = lanesFor(kernel, work);
  return {
    model: probe(kernel, copies, true, precision, mode),
    twin: probe(kernel, copies, false, precision, mode),
    copies,
  };
}
