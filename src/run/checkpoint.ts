/** A run's state between two steps, as one safetensors file: weights in the ONNX layout, and JSON beside them. */
import { createHash } from 'node:crypto';
import { z } from 'zod';
import type { Graph, Weights } from '../graph/ir.js';
import { curvePointSchema, triedMemberSchema } from '../report/result.js';
import { GATE_ARRAYS, type GateState } from '../search/gating.js';
import { searchStateSchema, type SearchState } from '../search/loop.js';
import { constantsOf } from '../graph/weights.js';
import { DivergenceError, InputError, messageOf } from '../support/errors.js';
import { readBytes } from '../support/files.js';
import { stamp, unstamp, type Format } from '../support/formats.js';
import { range } from '../support/numbers.js';
import { bytesOf, decodeSafetensors, encodeSafetensors, type StoredTensor } from '../support/safetensors.js';
import { writeAtomic } from '../support/write.js';
import { epochSchema, positionSchema, type Epoch } from '../train/epochs.js';
import type { Learned } from '../train/trainer.js';

const masksSchema = z.array(z.array(z.int().nonnegative()));

const refitSchema = z.strictObject({
  /** Set once the model has been cut. From then on the weights are that member's, or those of the `roomy` one. */
  member: z.strictObject({ size: z.array(z.int().positive()).optional(), masks: masksSchema }).optional(),
  /** The edition of `graph/streamline.ts` that rewrote the model before the cut, if any did. */
  streamlined: z.literal(1).optional(),
  /** The wider member, at the same size, in which masks are learned. */
  roomy: masksSchema.optional(),
  curve: z.array(curvePointSchema).optional(),
  /** The default number of epochs, where no other was given. */
  mayStopWithin: z.int().nonnegative().optional(),
});
export type RefitState = z.infer<typeof refitSchema>;

const memberSchema = z.strictObject({
  size: z.array(z.int().positive()).optional(),
  exit: z.string(),
  masks: masksSchema,
});

const fromSchema = z.strictObject({
  /** That of the trained model, and how far rounding moves its outputs. */
  digest: z.string(),
  difference: z.number(),
  /** While a strategy learns: the members that it chooses from and cuts further. The weights are theirs. */
  finalists: z.array(memberSchema).optional(),
  /** Set once it has been chosen. Until then, and without finalists, there are no weights. */
  member: memberSchema.optional(),
  tried: z.array(triedMemberSchema).optional(),
  /** That of the data at the member's size. The run's own is of the data at the model's. */
  sizedDigest: z.string().optional(),
  /** Of the learning rate, for a member that was hardly cut. */
  rateShare: z.number().optional(),
});
export type FromState = z.infer<typeof fromSchema>;

const stateSchema = z.strictObject({
  dataDigest: z.string(),
  /** For a pruning: a digest of the model that it started from, what it makes of the labels, and how far rounding moves its outputs. */
  original: z
    .strictObject({
      digest: z.string(),
      labels: z.enum(['learned', 'scored', 'none']),
      difference: z.number(),
    })
    .optional(),
  /** Present in a pruning that starts with a refit. */
  refit: refitSchema.optional(),
  /** Present in a search inside a trained model. */
  from: fromSchema.optional(),
  /** Of the fine-tuning of either: the epoch with the least loss on held-out examples, where 0 is the start. */
  best: z.strictObject({ epoch: z.int().nonnegative(), loss: z.number() }).optional(),
  /** By weight, a factor of the learning rate, where the weights that the run started from called for one. */
  rateFactors: z.record(z.string(), z.number()).optional(),
  /** How `--sgs` measures. A run with that flag and without this has one histogram for all channels. */
  sgs: z.literal('by channel').optional(),
  /** Those that a resumed run cannot change. */
  options: z.record(z.string(), z.union([z.string(), z.number()])),
  /** The finished epochs. */
  history: z.array(epochSchema),
  /** Within the next one, if that has begun. */
  position: positionSchema.optional(),
  search: searchStateSchema.optional(),
  /** Set once the search is over; from then on the weights are those of the derived network. */
  assignment: z.record(z.string(), z.int().nonnegative()).optional(),
});

const storedSchema = stateSchema.extend({
  optimizer: z.record(
    z.string(),
    z.strictObject({
      steps: z.int().nonnegative(),
      slots: z.int().positive(),
      scaling: z.array(z.number().positive()).optional(),
    }),
  ),
  /** Of all tensors, in their order. */
  sha256: z.string(),
});

export type RunState = z.infer<typeof stateSchema> & {
  search?: SearchState;
  /** Without weights of its own, it has those of the checkpoint. */
  best?: { weights?: Weights };
};

export interface Checkpoint {
  state: RunState;
  learned: Learned;
}

const FORMAT: Format<z.infer<typeof storedSchema>> = {
  what: 'checkpoint',
  name: 'trimtab-checkpoint',
  version: 6,
  oldest: 1,
  schema: storedSchema,
};

export function epochsDone({ history }: RunState, phase: Epoch['phase']): number {
  return history.filter((epoch) => epoch.phase === phase).length;
}

function slotName(weight: string, slot: number): string {
  return `optimizer.${slot}/${weight}`;
}

function gateName(array: string): string {
  return `trimtab.gates/${array}`;
}

const BEST = 'trimtab.best/';

function digestOf(tensors: Map<string, StoredTensor>): string {
  const hash = createHash('sha256');
  // Sorted, since JSON does not keep the order of names that are numbers.
  for (const name of [...tensors.keys()].sort()) hash.update(name).update(bytesOf(tensors.get(name)!.values));
  return hash.digest('hex');
}

/** Refuses to replace a good checkpoint by one whose values have overflowed. */
export function writeCheckpoint(path: string, graph: Graph, { state, learned }: Checkpoint): void {
  const tensors = new Map<string, StoredTensor>();
  const optimizer: z.infer<typeof storedSchema>['optimizer'] = {};
  for (const [name, shape] of Object.entries(graph.weights)) {
    tensors.set(name, { shape, values: learned.weights.get(name)! });
    const memory = learned.optimizer.get(name);
    memory?.slots.forEach((values, slot) => tensors.set(slotName(name, slot), { shape, values }));
    if (memory) optimizer[name] = { ...memory, slots: memory.slots.length };
  }
  for (const [array, values] of Object.entries(state.search?.gates ?? {}))
    tensors.set(gateName(array), { shape: [values.length], values });
  // A constant may be infinite, as what attention puts in place of a masked score is.
  const constants = constantsOf(graph, learned.weights);
  for (const [name, { values }] of tensors) {
    if (!constants?.has(name) && !values.every(Number.isFinite))
      throw new DivergenceError(`The values of "${name}" became NaN or infinite.`);
  }
  for (const [name, values] of state.best?.weights ?? [])
    tensors.set(BEST + name, { shape: graph.weights[name], values });
  const best = state.best && { ...state.best, weights: undefined };
  const search = state.search && { ...state.search, gates: undefined };
  const trimtab = JSON.stringify(
    stamp(FORMAT, { ...state, search, best, optimizer, sha256: digestOf(tensors) }),
  );
  writeAtomic(path, encodeSafetensors({ tensors, metadata: { trimtab } }));
}

export function readCheckpoint(path: string): Checkpoint {
  const bytes = readBytes(path, FORMAT.what);
  try {
    const { tensors, metadata } = decodeSafetensors(bytes);
    const document = JSON.parse(metadata.trimtab ?? 'null') as { version: number };
    const { optimizer: memories, sha256, ...state } = unstamp(FORMAT, document, path);
    // Up to version 5, `mbconv` was the name of the space that has inverted bottlenecks alone.
    if (document.version <= 5 && state.options.space === 'mbconv') state.options.space = 'mobilenet';
    if (sha256 !== digestOf(tensors)) throw new Error('its tensors do not match their checksum');
    const weights = new Map([...tensors].map(([name, { values }]) => [name, values]));
    const optimizer: Learned['optimizer'] = new Map();
    for (const [weight, { slots, ...memory }] of Object.entries(memories)) {
      const names = range(slots).map((slot) => slotName(weight, slot));
      optimizer.set(weight, { ...memory, slots: names.map((name) => tensors.get(name)!.values) });
      names.forEach((name) => weights.delete(name));
    }
    const best = [...weights].filter(([name]) => name.startsWith(BEST));
    for (const [name] of best) weights.delete(name);
    if (best.length > 0)
      Object.assign(state.best!, {
        weights: new Map(best.map(([name, values]) => [name.slice(BEST.length), values])),
      });
    if (!weights.has(gateName('logits'))) return { state, learned: { weights, optimizer } };
    const arrays = [...GATE_ARRAYS, 'starts'].filter((array) => weights.has(gateName(array)));
    const gates = Object.fromEntries(
      arrays.map((array) => [array, weights.get(gateName(array))]),
    ) as GateState;
    arrays.forEach((array) => weights.delete(gateName(array)));
    return { state: { ...state, search: { ...state.search!, gates } }, learned: { weights, optimizer } };
  } catch (error) {
    if (error instanceof InputError) throw error;
    throw new InputError(`The checkpoint ${path} is damaged: ${messageOf(error)}.`);
  }
}
