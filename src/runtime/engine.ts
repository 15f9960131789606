/** ONNX Runtime itself. Only a target's child process loads this. */
import type * as Ort from 'onnxruntime-node';
import type { StoredTensor } from '../support/safetensors.js';
import type { Profile } from './profile.js';
import type { Runnable } from './runnable.js';
import { tensorsOf } from './tensors.js';

interface Loaded {
  session: Ort.InferenceSession;
  feeds: Record<string, Ort.Tensor>;
}

const PACKAGES = { cpu: 'onnxruntime-node', wasm: 'onnxruntime-web' };
/** Errors reach the caller as exceptions; logging them too would print each twice. */
const FATAL_ONLY = 4;

export class Engine {
  private ort!: typeof Ort;
  private profile!: Profile;
  private readonly loaded = new Map<number, Loaded>();
  private nextId = 0;

  /** Returns the runtime's name and version. */
  async start(profile: Profile): Promise<string> {
    const name = PACKAGES[profile.provider];
    this.profile = profile;
    this.ort = (await import(name)) as typeof Ort;
    this.ort.env.logLevel = 'fatal';
    this.ort.env.wasm.numThreads = profile.threads;
    const { node, web } = this.ort.env.versions;
    // WebAssembly is only as fast as the V8 that compiles it.
    return profile.provider === 'wasm'
      ? `${name} ${web} in Node ${parseInt(process.versions.node)}`
      : `${name} ${node}`;
  }

  /** Loads a model and runs it once. */
  async load({ source, inputs }: Runnable): Promise<number> {
    const session = await this.ort.InferenceSession.create(source, {
      executionProviders: [this.profile.provider],
      intraOpNumThreads: this.profile.threads,
      interOpNumThreads: 1,
      logSeverityLevel: FATAL_ONLY,
    });
    const feeds = tensorsOf(this.ort, inputs);
    await session.run(feeds);
    this.loaded.set(this.nextId, { session, feeds });
    return this.nextId++;
  }

  async run(id: number, inputs: Record<string, StoredTensor>): Promise<Record<string, Float32Array>> {
    const outputs = await this.loaded.get(id)!.session.run(this.feeds(Object.entries(inputs)));
    return Object.fromEntries(
      Object.entries(outputs).map(([name, { data }]) => [name, data as Float32Array]),
    );
  }

  /**
   * Gives each model in turn a slice of time, and returns the milliseconds of each of its runs. The first run
   * of a slice is not counted: it refills the caches.
   */
  async time(ids: number[], sliceMs: number): Promise<number[][]> {
    const slices: number[][] = [];
    for (const id of ids) {
      const { session, feeds } = this.loaded.get(id)!;
      const times: number[] = [];
      await session.run(feeds);
      const first = performance.now();
      for (let start = first; start - first < sliceMs;) {
        await session.run(feeds);
        const end = performance.now();
        times.push(end - start);
        start = end;
      }
      slices.push(times);
    }
    return slices;
  }

  async release(id: number): Promise<void> {
    await this.loaded.get(id)!.session.release();
    this.loaded.delete(id);
  }

  private feeds(inputs: [string, StoredTensor][]): Record<string, Ort.Tensor> {
    return Object.fromEntries(
      inputs.map(([name, { shape, values }]) => [name, new this.ort.Tensor('float32', values, shape)]),
    );
  }
}
