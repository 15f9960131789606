/** The folder of a sweep: its state, a folder for each run, and each target's profile and table. */
import { existsSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { readPending, recordIn } from '../fleet/training/pending.js';
import { anyRun } from '../fleet/training/settings.js';
import { readTable, writeTable, type Table } from '../latency/table.js';
import { pathsIn } from '../options/config.js';
import { SWEEP_FILES, type SweepRun } from '../report/sweep.js';
import { FILES } from '../run/run-folder.js';
import { InputError } from '../support/errors.js';
import { isFolder } from '../support/files.js';
import { stamp } from '../support/formats.js';
import { checkSpared } from '../support/overwrite.js';
import { removeUnfinished, rename, writeJson } from '../support/write.js';
import { targetOfRun, type Cell } from './grid.js';
import { changedOption, changedTarget, changesSubject, identityOf } from './identity.js';
import type { Plan } from './plan.js';
import { readState, STATE_FORMAT, type DataState, type State, type TargetState } from './state.js';
import type { Target } from './targets.js';

const [RUNS, TARGETS, DISCARDED] = ['runs', 'targets', '.discarded'];
const RESULTS = [SWEEP_FILES.results, SWEEP_FILES.csv, SWEEP_FILES.report];

export class SweepFolder {
  readonly path: string;
  private state: State = { options: {}, fingerprint: '', targets: [], failures: {} };
  /** Whether runs of an earlier call are there, and stay. */
  private readonly isContinued: boolean;

  /** Refuses a folder whose runs do not go with the plan. Nothing in it changes until `begin`. */
  constructor(
    private readonly plan: Plan,
    private readonly force: boolean,
  ) {
    this.path = plan.out;
    const file = join(this.path, SWEEP_FILES.state);
    const stranger = [...RESULTS, RUNS, TARGETS].find((name) => existsSync(join(this.path, name)));
    if (existsSync(file)) this.state = readState(file);
    else if (stranger)
      throw new InputError(
        `${this.path} holds ${stranger}, but is not the folder of a sweep. Name another --out.`,
      );
    this.checkInputsStay();
    const begun = force ? [] : this.runNames().filter((name) => this.hasBegun(name));
    this.isContinued = begun.length > 0;
    if (this.isContinued) this.refuse(changedOption(this.state.options, identityOf(plan.shared)));
    for (const target of plan.targets)
      if (begun.some((name) => targetOfRun(name) === target.name)) this.refuse(this.changeOf(target));
  }

  private refuse(change: string | undefined): void {
    if (!change) return;
    throw new InputError(
      `The sweep in ${this.path} was begun with ${change}. Undo that, name another --out, or pass --force to discard its runs.`,
    );
  }

  /** Those of earlier grids too. Whatever else lies among them is not the sweep's. */
  private runNames(): string[] {
    const folder = join(this.path, RUNS);
    return (isFolder(folder) ? readdirSync(folder) : []).filter(
      (name) => targetOfRun(name) && isFolder(join(folder, name)),
    );
  }

  /** A run that was refused leaves nothing, and one that was killed at its start only a hidden lock. */
  hasBegun(run: string): boolean {
    const folder = join(this.path, RUNS, run);
    if (existsSync(recordIn(folder))) return true;
    return isFolder(folder) && readdirSync(folder).some((file) => !file.startsWith('.'));
  }

  private changeOf(target: Target): string | undefined {
    const before = this.state.targets.find(({ name }) => name === target.name);
    return before && changedTarget(before, this.table(target), target);
  }

  private checkInputsStay(): void {
    const { file, shared, targets } = this.plan;
    const inputs = [file, ...targets.flatMap(({ files }) => files), ...pathsIn(anyRun, shared)];
    checkSpared(
      RESULTS.map((name) => join(this.path, name)),
      inputs,
      (input) => `The results would overwrite ${input}. Name another --out.`,
    );
    if (!this.force) return;
    const own = [
      ...this.runNames().map((name) => join(this.path, RUNS, name)),
      ...this.state.targets.flatMap((target) => this.filesOf(target)),
    ];
    checkSpared(own, inputs, (input) => `--force would remove ${input}. Copy it out of ${this.path} first.`);
  }

  /** In one step, so that a kill leaves no half of a run to be taken for a whole one. */
  private discard(...parts: string[]): void {
    const [path, bin] = [join(this.path, ...parts), join(this.path, DISCARDED)];
    rmSync(bin, { recursive: true, force: true });
    if (existsSync(path)) rename(path, bin);
    rmSync(bin, { recursive: true, force: true });
  }

  /** Whatever else lies in a target's folder is the user's. */
  private filesOf(target: Pick<Target, 'name'>): string[] {
    return [this.profileFile(target), this.tableFile(target)];
  }

  private discardTarget(target: Pick<Target, 'name'>): void {
    for (const file of this.filesOf(target)) rmSync(file, { force: true });
    const folder = join(this.path, TARGETS, target.name);
    if (isFolder(folder) && readdirSync(folder).length === 0) this.discard(TARGETS, target.name);
  }

  /** That of the runs so far, if any stay. */
  knownData(): DataState | undefined {
    return this.isContinued ? this.state : undefined;
  }

  /** Refuses data or files that differ from those of the runs so far. */
  checkInputs(fingerprint: string): void {
    if (fingerprint !== this.state.fingerprint) this.refuse('other data');
    this.refuse(changedOption(this.state.options, identityOf(this.plan.shared)));
  }

  /** Records the plan. What an earlier plan left is kept only where it holds for this one. */
  begin({ fingerprint, data, problem }: DataState): void {
    const options = identityOf(this.plan.shared);
    if (this.isContinued) this.checkInputs(fingerprint);
    removeUnfinished(this.path);
    const isOther =
      this.force || fingerprint !== this.state.fingerprint || changedOption(this.state.options, options);
    const state: State = isOther
      ? { options, fingerprint, data, problem, targets: this.state.targets, failures: {} }
      : { ...this.state, data, problem: problem ?? this.state.problem };
    if (isOther) for (const name of RESULTS) this.discard(name);
    if (this.force) for (const name of this.runNames()) this.discard(RUNS, name);
    if (this.force || changesSubject(this.state, state)) {
      for (const target of state.targets) this.discardTarget(target);
      state.targets = [];
    }
    this.state = state;
    for (const target of this.plan.targets) {
      const { name, profile, device, table } = target;
      const before = this.changeOf(target)
        ? undefined
        : this.state.targets.find((each) => each.name === name);
      if (!before) this.discardTarget(target);
      const others = this.state.targets.filter((each) => each.name !== name);
      this.state.targets = [
        ...others,
        { profiled: [], ...before, name, profile, device, hasGivenTable: !!table },
      ];
    }
    this.save();
    for (const target of this.plan.targets) {
      writeJson(this.profileFile(target), { format: 'trimtab-profile', version: 2, ...target.profile });
      if (target.table) writeTable(this.tableFile(target), target.table);
    }
  }

  private save(): void {
    writeJson(join(this.path, SWEEP_FILES.state), stamp(STATE_FORMAT, this.state));
  }

  runFolder({ name }: Cell): string {
    return join(this.path, RUNS, name);
  }

  has(cell: Cell, file: keyof typeof FILES): boolean {
    return existsSync(join(this.runFolder(cell), FILES[file]));
  }

  statusOf(cell: Cell): Pick<SweepRun, 'status' | 'error'> {
    const isAwaited = this.plan.trainOn === 'workers' && readPending(this.runFolder(cell)) !== undefined;
    if (!isAwaited && this.has(cell, 'result') && this.has(cell, 'model')) return { status: 'finished' };
    if (Object.hasOwn(this.state.failures, cell.name))
      return { status: 'failed', error: this.state.failures[cell.name] };
    return { status: isAwaited || this.has(cell, 'checkpoint') ? 'unfinished' : 'new' };
  }

  /** Without a cause, it forgets the last one. */
  recordFailure({ name }: Cell, cause?: string): void {
    if (cause === undefined) delete this.state.failures[name];
    else this.state.failures[name] = cause;
    this.save();
  }

  profileFile({ name }: Pick<Target, 'name'>): string {
    return join(this.path, TARGETS, name, 'profile.json');
  }

  tableFile({ name }: Pick<Target, 'name'>): string {
    return join(this.path, TARGETS, name, FILES.table);
  }

  table(target: Target): Table | undefined {
    return existsSync(this.tableFile(target)) ? readTable(this.tableFile(target)) : undefined;
  }

  recordOf({ name }: Target): TargetState {
    return this.state.targets.find((each) => each.name === name)!;
  }

  record(target: Target, facts: Partial<TargetState>): void {
    Object.assign(this.recordOf(target), facts);
    this.save();
  }
}
