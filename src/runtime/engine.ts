/** ONNX Runtime itself. Only a target's child process, or the worker of its page, loads this. */
import type * as Ort from 'onnxruntime-web';
import { messageOf } from '../support/errors.js';
import type { StoredTensor } from '../support/safetensors.js';
import { Crash } from './calls.js';
import type { Device } from './device.js';
import { missingLibrary } from './libraries.js';
import { nodesOnCpu, type PlacedNode } from './placement.js';
import type { Profile } from './profile.js';
import { PROVIDERS } from './providers.js';
import type { Runnable } from './runnable.js';
import { timeSlice, type Clock, type Slice, type Timed } from './slices.js';
import { feedsFor, floatsIn, tensorsOf } from './tensors.js';

/** What differs between Node and a browser. */
export interface Platform {
  ort: typeof Ort;
  clock: Clock;
  threads: number;
  /** Where a session finds a model's external data: in a folder, or file by file. */
  locate(data: NonNullable<Runnable['externalData']>): string | Ort.ExternalDataFileType[];
  /** What the runtime logs while `action` runs. */
  captureLog(action: () => Promise<void>): Promise<string>;
  /** `log` is that of the first session. */
  describe(log: string): Device | Promise<Device>;
}

interface Loaded extends Timed {
  session: Ort.InferenceSession;
  run(feeds?: Record<string, Ort.Tensor>): Promise<Ort.InferenceSession.ReturnType>;
}

const VERBOSE = 0;
/** Errors reach the caller as exceptions; logging them too would print each twice. */
const FATAL_ONLY = 4;
const FALLBACK_REFUSED = /fallback to CPU EP has been explicitly disabled/;
const EXHAUSTED = /\bAborted\(|bad_alloc|out of memory|(failed to|could not) allocate|device.{0,20}lost/i;

/** After a trap, an abort or a lack of memory, the runtime's heap is in no known state. */
function crashOrRefusal(error: unknown): unknown {
  // A C++ exception that escapes from WebAssembly is no `Error`.
  const isFatal =
    !(error instanceof Error) || error instanceof WebAssembly.RuntimeError || EXHAUSTED.test(error.message);
  return isFatal ? new Crash(messageOf(error)) : error;
}

async function guarded<T>(action: () => Promise<T>): Promise<T> {
  try {
    return await action();
  } catch (error) {
    throw crashOrRefusal(error);
  }
}

export class Engine {
  private platform!: Platform;
  private profile!: Profile;
  private readonly loaded = new Map<number, Loaded>();

  constructor(private readonly open: (profile: Profile) => Promise<Platform>) {}

  /** Runs `trial`, since a provider that is listed may lack its libraries, or leave everything to the CPU. */
  async start(profile: Profile, trial: Runnable): Promise<Device> {
    this.profile = profile;
    this.platform = await this.open(profile);
    this.platform.ort.env.logLevel = PROVIDERS[profile.provider].opensLibraries ? 'error' : 'fatal';
    const failures: unknown[] = [];
    const tryOut = async (): Promise<void> => {
      if ((await this.load(-1, trial)).fallsBack) throw new Error('it leaves even a convolution to the CPU');
      await this.release(-1);
    };
    const log = await this.platform.captureLog(() => tryOut().catch((error) => void failures.push(error)));
    if (failures.length > 0) {
      const missing = missingLibrary(log);
      throw missing ? new Error(missing) : failures[0];
    }
    return this.platform.describe(log);
  }

  /** Loads a model and runs it once, which compiles its shaders. It `fallsBack` if a node was left to the CPU. */
  load(id: number, model: Runnable): Promise<{ fallsBack: boolean }> {
    return guarded(async () => {
      const { ort, clock } = this.platform;
      // Most models need no CPU. Forbidding it proves that, without a second session to read the log of.
      const whole = PROVIDERS[this.profile.provider].isAccelerator
        ? await this.sessionWithoutCpu(model)
        : null;
      const session = whole ?? (await this.session(model));
      try {
        // The binding cannot return sequences or maps. Their nodes run all the same.
        const fetched = session.outputMetadata.filter(({ isTensor }) => isTensor).map(({ name }) => name);
        if (fetched.length === 0) throw new Error('none of its outputs is a tensor');
        const inputs = tensorsOf(ort, model.inputs);
        const run: Loaded['run'] = (feeds = inputs) => session.run(feeds, fetched);
        const start = clock.now();
        await run();
        this.loaded.set(id, { session, run, lastRunMs: clock.now() - start, bytes: model.bytes });
        return { fallsBack: whole === undefined };
      } catch (error) {
        if (!(crashOrRefusal(error) instanceof Crash)) await session.release();
        throw error;
      }
    });
  }

  /** For a model that falls back. It gets a session of its own, since a verbose one logs in its runs too. */
  cpuNodes(model: Runnable): Promise<PlacedNode[]> {
    const createAndRelease = async (): Promise<void> => (await this.session(model, {}, VERBOSE)).release();
    return guarded(async () => nodesOnCpu(await this.platform.captureLog(createAndRelease)));
  }

  run(id: number, inputs: Record<string, StoredTensor>): Promise<Record<string, Float32Array>> {
    return guarded(async () => {
      const model = this.loaded.get(id)!;
      const outputs = await model.run(feedsFor(this.platform.ort, model.session, inputs));
      return Object.fromEntries(Object.entries(outputs).map(([name, tensor]) => [name, floatsIn(tensor)]));
    });
  }

  /** Gives each model in turn its slice of time. */
  async time(ids: number[], sliceMs: number | number[]): Promise<Slice[]> {
    const slices: Slice[] = [];
    try {
      for (const [visit, id] of ids.entries()) {
        const ms = Array.isArray(sliceMs) ? sliceMs[visit] : sliceMs;
        slices.push(await timeSlice(this.loaded.get(id)!, ms, this.platform.clock));
      }
    } catch (error) {
      // Each of them has run before, on the same inputs.
      throw new Crash(messageOf(error));
    }
    return slices;
  }

  release(id: number): Promise<void> {
    const { session } = this.loaded.get(id)!;
    this.loaded.delete(id);
    return guarded(() => session.release());
  }

  private async sessionWithoutCpu(model: Runnable): Promise<Ort.InferenceSession | undefined> {
    try {
      return await this.session(model, { disable_cpu_ep_fallback: '1' });
    } catch (error) {
      if (FALLBACK_REFUSED.test(messageOf(error))) return undefined;
      throw error;
    }
  }

  private session(
    { source, externalData }: Runnable,
    config: Record<string, string> = {},
    logSeverityLevel: typeof VERBOSE | typeof FATAL_ONLY = FATAL_ONLY,
  ): Promise<Ort.InferenceSession> {
    const { provider, providerOptions } = this.profile;
    const { backedBy, sessionOptions } = PROVIDERS[provider];
    const { ort, threads } = this.platform;
    const weights = externalData && this.platform.locate(externalData);
    const session = {
      ...config,
      // Each native session has its own threads, which would go on spinning through the next model's slice.
      ...(threads > 1 && provider !== 'wasm' && { force_spinning_stop: '1' }),
      ...(typeof weights === 'string' && { model_external_initializers_file_folder_path: weights }),
    };
    return ort.InferenceSession.create(source, {
      ...sessionOptions,
      ...(Array.isArray(weights) && { externalData: weights }),
      executionProviders: [provider, ...(backedBy ? [backedBy] : [])].map((name) => ({
        name,
        ...providerOptions,
      })),
      intraOpNumThreads: threads,
      interOpNumThreads: 1,
      logSeverityLevel,
      extra: { session },
    });
  }
}
