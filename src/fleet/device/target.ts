/** The workers of a device, as the target of a command. */
import { currentPatience } from '../../runtime/patience.js';
import type { Profile } from '../../runtime/profile.js';
import type { Runnable } from '../../runtime/runnable.js';
import { warnOfLimits, withEffortFor, type RemoteTarget } from '../../runtime/target.js';
import { tellCaller } from '../../support/call.js';
import { sha256Of } from '../../support/digest.js';
import type { OnProgress } from '../../support/progress.js';
import { bytesOf } from '../../support/safetensors.js';
import type { Fleet } from '../fleet.js';
import { serves } from '../presence.js';
import { deviceLane, encode, type JobKind } from '../protocol.js';
import { DESCRIBE, floatsOf, packModel, patient, RUN, TIME, unpackOutcome, type Setting } from './jobs.js';
import { SharedStopwatch, type Crew, type Report } from './stopwatch.js';

type RunJob = typeof RUN extends JobKind<infer In, infer Out> ? { input: In; output: Out } : never;

/** Loading waits for the first use, which is one job less. */
function runnerOf({ submit, setting }: Crew): Pick<RemoteTarget, 'load' | 'run' | 'cpuFallback' | 'release'> {
  const models = new Map<number, { model: Runnable; digest: string; isSent: boolean }>();
  let nextId = 0;
  async function run(id: number, inputs?: RunJob['input']['inputs']): Promise<NonNullable<RunJob['output']>> {
    const entry = models.get(id)!;
    const [job, label] = [{ ...setting, digest: entry.digest, inputs }, `Run ${entry.model.name}`];
    const answer = entry.isSent ? await submit(RUN, job, label) : null;
    entry.isSent = true;
    return answer ?? (await submit(RUN, { ...job, model: packModel(entry.model) }, label))!;
  }
  return {
    load(model) {
      models.set(nextId, { model, digest: sha256Of(encode(packModel(model), model.name)), isSent: false });
      return Promise.resolve(nextId++);
    },
    async run(id, tensors) {
      const inputs = Object.entries(tensors).map(([name, { shape, values }]) => ({
        name,
        shape: [...shape],
        values: bytesOf(values),
      }));
      return Object.fromEntries(
        (await run(id, inputs)).outputs.map(([name, bytes]) => [name, floatsOf(bytes)]),
      );
    },
    cpuFallback: async (id) => (await run(id)).cpuFallback,
    release: (id) => Promise.resolve(void models.delete(id)),
  };
}

export async function remoteTarget(
  fleet: Fleet,
  name: string,
  profile: Profile,
  onProgress: OnProgress,
): Promise<RemoteTarget> {
  const lane = deviceLane(name);
  const submit = <In, Out>(kind: JobKind<In, Out>, input: In, label: string, report?: Report): Promise<Out> =>
    fleet.submit(lane, kind, input, {
      label,
      onProgress: (event) =>
        event.type === 'progress' ? report?.(event.done / event.total, event.detail) : tellCaller(event),
    });
  const submitPatient: Crew['submit'] = async (kind, job, label, report) => {
    const patience = currentPatience();
    const input = { job, limitMs: patience.allows() ? patience.limitMs : 0 };
    const { result, waited } = await submit(patient(kind), input, label, report);
    patience.spend(waited.ms, waited.attempts);
    return result;
  };
  const device = await submit(DESCRIBE, { profile }, `Start ${profile.name}`);
  const setting: Setting = { profile, device };
  const crew: Crew = {
    setting,
    submit,
    count: async () => (await fleet.workers()).filter((worker) => serves(worker, lane)).length,
  };
  const target: RemoteTarget = {
    isRemote: true,
    name,
    device,
    profile: withEffortFor(device, profile),
    ...runnerOf(crew),
    show: () => {},
    startStopwatch: () => SharedStopwatch.start({ ...crew, submit: submitPatient }),
    async timeGroup(group, report) {
      const label = `Time ${group.length === 1 ? group[0].name : `${group.length} models`} on ${profile.name}`;
      // The last report is ours, since a worker's may be dropped or come late.
      const outcomes = await submitPatient(
        TIME,
        { ...setting, models: group.map(packModel) },
        label,
        (share, detail) => {
          if (share < 1) report(share, detail);
        },
      );
      report(1);
      return outcomes.map(unpackOutcome);
    },
  };
  warnOfLimits(target, onProgress);
  return target;
}
