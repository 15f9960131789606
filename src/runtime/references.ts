/** The models that are timed beside all others, to tell how fast the machine is at that moment. */
import { GraphBuilder } from '../graph/builder.js';
import { deriveGraph } from '../graph/derive.js';
import { makeNode } from '../onnx/nodes.js';
import { headerOf } from '../onnx/opset.js';
import { int64Tensor, valueInfo, type Onnx } from '../onnx/proto.js';
import type { Feed } from '../onnx/types.js';
import { assemble, encodeGraph } from '../onnx/wire.js';
import { buildArchitecture } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { median, range, sum } from '../support/numbers.js';
import { combined, MEMORY_BYTES, Pace, SMALL, type Speeds } from './quiet.js';
import { runMsOf, warmUpSliceMs, type Loaded } from './rounds.js';
import { runnableGraph, type Runnable } from './runnable.js';
import type { Slice } from './slices.js';
import { RuntimeFailure, type LocalTarget } from './target.js';

const DISPATCHES = 32;
/** A device on which the first reference takes longer is spared the others. */
const SLOW_MS = 50;
/** All references are visited again once the other models have had this many times what that costs. */
const BETWEEN_VISITS = 8;

function modelOf(name: string, shape: number[], graph: Onnx.IGraphProto, bytes = 0): Runnable {
  const feed: Feed = { name: 'x0', type: 'float32', shape };
  const ports = { input: [valueInfo(feed.name, feed)], output: [{ name: graph.node!.at(-1)!.output![0] }] };
  const source = assemble(headerOf({}), [encodeGraph({ name: 'reference', ...ports, ...graph })]);
  return { name, source, bytes: bytes + source.length, inputs: [feed] };
}

function dispatchReference(): Runnable {
  const node = range(DISPATCHES).map((step) => makeNode('Sigmoid', [`x${step}`], [`x${step + 1}`]));
  return modelOf('the reference for dispatch', [1, 4], { node });
}

/** Its feature maps pass a megabyte, as those of networks for photos do. */
function largeReference(): Runnable {
  const b = new GraphBuilder('the reference for arithmetic');
  const layers = [
    { channels: 24, kernel: 3, stride: 2 },
    { channels: 96 },
    { channels: 96, kernel: 3, groups: 96 },
    { channels: 24 },
    { channels: 48, kernel: 3, stride: 2 },
    { channels: 48, kernel: 3 },
    { channels: 8, stride: 4 },
  ];
  const output = layers.reduce((x, layer) => b.relu6(b.conv(x, layer)), b.input('input', [3, 112, 112]));
  return runnableGraph(deriveGraph(b.build({ output })));
}

/** A matrix times a vector, whose time is that of reading the matrix. The runtime makes that as it loads the model. */
function memoryReference(): Runnable {
  const side = Math.sqrt(MEMORY_BYTES / 4);
  const node = [
    makeNode('ConstantOfShape', ['sides'], ['matrix']),
    makeNode('Gemm', ['x0', 'matrix'], ['x1'], { transB: 1 }),
  ];
  const initializer = [{ ...int64Tensor([side, side]), name: 'sides' }];
  return modelOf('the reference for memory', [1, side], { node, initializer }, MEMORY_BYTES);
}

let models: Runnable[] | undefined;

/** In the order of `Speeds`. Tables store their times, so they must never change. */
export function referenceModels(): Runnable[] {
  return (models ??= [
    runnableGraph(buildArchitecture('reference-28')),
    dispatchReference(),
    largeReference(),
    memoryReference(),
  ]);
}

/** Undefined where the device cannot run it. */
async function loadedAndWarm(target: LocalTarget, model: Runnable): Promise<number | undefined> {
  let id;
  try {
    id = await target.load(model);
    await target.time([id], warmUpSliceMs(target, referenceModels().length));
    return id;
  } catch (error) {
    if (!(error instanceof InputError || error instanceof RuntimeFailure)) throw error;
    if (id !== undefined) await target.release(id);
    return undefined;
  }
}

/** The slices of a block of models, and the moment in which they ran. */
export interface Block {
  slices: Slice[];
  beside: Speeds;
}

export class References {
  /** The latest time of each. */
  private readonly latest: number[] = [];
  private readonly lastRunMs = new WeakMap<Runnable, number>();
  /** What other models have had since all were visited. */
  private sinceAllMs = Infinity;

  private constructor(
    private readonly target: LocalTarget,
    private readonly ids: number[],
    readonly pace: Pace,
  ) {}

  /** `known` are undisturbed speeds that the caller has, beside those that the machine remembers. */
  static async load(target: LocalTarget, known?: Speeds): Promise<References> {
    const [first, ...others] = referenceModels();
    const ids = [await target.load(first)];
    const [warm] = await target.time(ids, warmUpSliceMs(target, 2));
    for (const model of runMsOf(warm) > SLOW_MS || target.device.softwareAdapter ? [] : others) {
      const id = await loadedAndWarm(target, model);
      if (id === undefined) break;
      ids.push(id);
    }
    return new References(target, ids, new Pace(known, target.memory?.recall()));
  }

  private note(slices: Slice[]): number {
    slices.forEach((slice, index) => this.pace.add(index, (this.latest[index] = runMsOf(slice))));
    return this.latest[SMALL];
  }

  /** Visits them all, and returns their times. */
  async visit(): Promise<Speeds> {
    this.note(await this.target.time(this.ids, this.target.profile.effort.sliceMs));
    return [...this.latest];
  }

  /** After a pause, in which the machine may have changed. */
  restart(): void {
    this.sinceAllMs = Infinity;
  }

  /**
   * Visits each block of models, with the first reference on both sides of it and the others not long before. Gives
   * nothing if a model failed.
   */
  async beside(loaded: Loaded, blocks: Runnable[][], sliceMs: number): Promise<Block[] | undefined> {
    const { ids, lastRunMs } = this;
    const ownSliceMs = Math.min(sliceMs, this.target.profile.effort.sliceMs);
    const dueMs = BETWEEN_VISITS * sum(this.latest.map((ms) => ms + Math.max(ms, ownSliceMs)));
    const stops = [...blocks, []].map((block) => {
      const isDue = block.length > 0 && this.sinceAllMs >= dueMs;
      if (isDue) this.sinceAllMs = 0;
      this.sinceAllMs += sum(block.map((model) => sliceMs + (lastRunMs.get(model) ?? 0)));
      // The first is nearest to the models, and follows no other that would have emptied the caches.
      return { references: isDue ? ids.toReversed() : [ids[SMALL]], block };
    });
    const slices = await loaded.time(
      stops.flatMap(({ references, block }) => [...references, ...block]),
      stops.flatMap(({ references, block }) => [
        ...references.map(() => ownSliceMs),
        ...block.map(() => sliceMs),
      ]),
    );
    if (!slices) return void this.restart();
    const timed = stops.map(({ references, block }) => {
      this.note(slices.splice(0, references.length).toReversed());
      const own = slices.splice(0, block.length);
      block.forEach((model, index) => lastRunMs.set(model, runMsOf(own[index])));
      return { speeds: [...this.latest], own };
    });
    // Only a disturbance that shows on both sides of a block is sure to have met it.
    return timed.slice(0, -1).map(({ speeds, own }, index) => ({
      slices: own,
      beside: speeds.with(SMALL, Math.min(speeds[SMALL], timed[index + 1].speeds[SMALL])),
    }));
  }

  /** The machine remembers the best that was seen. */
  async release(): Promise<void> {
    if (this.latest.length > 0) this.target.memory?.remember(this.pace.seen);
    for (const id of this.ids) await this.target.release(id);
  }
}

/** The speeds that the machine has over about a second. */
export async function currentSpeeds(target: LocalTarget): Promise<Speeds> {
  const [references, all] = [await References.load(target), [] as Speeds[]];
  while (all.length < 2 * target.profile.effort.rounds) all.push(await references.visit());
  await references.release();
  return combined(all, median);
}
