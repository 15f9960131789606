import { existsSync } from 'node:fs';
import { dirname, parse } from 'node:path';
import { z } from 'zod';
import { companionsOf } from '../data/companions.js';
import { streamlined } from '../graph/streamline.js';
import { modelFiles } from '../hub/models.js';
import { shippedTable } from '../latency/advice.js';
import { readBlockTable } from '../latency/block-tables.js';
import { distinct, kernelsFor, kernelsOf, type Kernel } from '../latency/kernels.js';
import { neededContents } from '../latency/probe.js';
import { extendTable, type Profiled, type ProfilingJob } from '../latency/profiler.js';
import { checkSeams } from '../latency/seams.js';
import {
  commonSurvey,
  modernSurvey,
  memberSurvey,
  pruningSurvey,
  widthSurvey,
  type Survey,
} from '../latency/surveys.js';
import { COMMON, readTable, writeTable, type Table } from '../latency/table.js';
import { transferTable } from '../latency/transfer.js';
import { FreeDimensions } from '../onnx/inputs.js';
import { pathsIn } from '../options/config.js';
import {
  flag,
  kebabCase,
  listOf,
  maxWait,
  modelPath,
  parseOptions,
  path,
  precision,
  profile,
  shape,
  space,
  SPACES,
  tablePath,
  TARGETS,
  type Hooks,
} from '../options/options.js';
import { problemOf, problemOptions } from '../options/problem.js';
import { deviceOptions, resolveTarget, serveOptions, withShownProgress } from '../options/serve-options.js';
import { warnIfUntrusted, warnOfFallback } from '../quality/trust.js';
import { profileFor } from '../run/tables.js';
import { dropInResolutions, withoutEmptyMasks } from '../run/trained-model.js';
import { describeDevice, isSameDevice } from '../runtime/device.js';
import { importModel } from '../runtime/import.js';
import { Inspection } from '../runtime/inspection.js';
import { waitingAtMost } from '../runtime/patience.js';
import type { Profile } from '../runtime/profile.js';
import type { Target } from '../runtime/target.js';
import type { Problem } from '../spaces/blocks.js';
import { loadSpace } from '../spaces/load.js';
import { buildSpace, FORMER_SPACE, usualSpace, type Space } from '../spaces/registry.js';
import { Trunks } from '../graph/trunks.js';
import { ifPossible, InputError } from '../support/errors.js';
import { makeFolder } from '../support/files.js';
import { withLock } from '../support/lock.js';
import { distinctBy, roundTo } from '../support/numbers.js';
import { checkSpared } from '../support/overwrite.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import { blocksToExtend, planLike } from './profile-like.js';
import { checkCsvPath, csv, summaryOf, writeCsv, type TableSummary } from './table.js';

export const profileDeviceOptions = z.strictObject({
  profile: profile.optional().describe(`Target: ${TARGETS} [default: the table's, or cpu]`),
  precision,
  space: listOf(space, 'a space')
    .optional()
    .describe(
      `Space to measure: ${COMMON} for usual kernels of CNNs and transformers, ${SPACES}; repeatable [default: scalable and mbconv, without --model]`,
    ),
  widths: flag.default(true).describe('Measure a space at other widths too; --no-widths is quicker'),
  model: listOf(modelPath, 'an ONNX file')
    .optional()
    .describe('ONNX file, URL or hub name of a model whose kernels to measure; repeatable'),
  prunable: flag
    .default(false)
    .describe(
      'Measure each --model at narrower widths and smaller resolutions too, for prune and search --from',
    ),
  shape,
  like: path
    .optional()
    .describe('ProxylessNAS or Once-for-All table whose blocks to measure, into the same format'),
  transfer: tablePath
    .optional()
    .describe(
      `Table of another machine to fit to this one in a few seconds, or the name of a shipped one, such as ${COMMON}`,
    ),
  reuse: flag
    .default(true)
    .describe("Take over the kernels that this device's other tables have; --no-reuse measures all anew"),
  ...problemOptions,
  out: path.describe('Table to write, or to extend'),
  csv,
  force: flag
    .default(false)
    .describe(
      'Extend the table even if the speed suggests another machine, and let --csv and --transfer replace a file',
    ),
  maxWait,
  ...deviceOptions,
  ...serveOptions,
});

export type ProfileDeviceOptions = z.input<typeof profileDeviceOptions>;
type Options = z.output<typeof profileDeviceOptions>;

export interface ProfileDeviceResult extends TableSummary, Omit<Profiled, 'table'> {
  /** How many of the kernels are new. */
  added: number;
}

async function kernelsOfModels({ model: models = [], shape }: Options, profile: Profile): Promise<Kernel[]> {
  const dimensions = new FreeDimensions(shape, profile.batch);
  if (models.length === 0) dimensions.checkAllUsed();
  if (models.length === 0) return [];
  return Inspection.with(dimensions, async (inspection) => {
    const kernels: Kernel[][] = [];
    for (const model of models) {
      for (const { value } of await dimensions.atEachSize(() => inspection.network(model, neededContents)))
        kernels.push(kernelsFor(value, profile));
    }
    return distinct(kernels.flat());
  });
}

/** What `prune` and `search --from` can leave of each model: other widths, and its kernels at smaller resolutions or rewritten. */
async function prunedModels(
  { model: models, prunable, shape }: Options,
  batch: number,
): Promise<{ surveys: Survey[]; kernels: Kernel[] }> {
  const [surveys, kernels]: [Survey[], Kernel[]] = [[], []];
  if (!prunable) return { surveys, kernels };
  if (!models) throw new InputError('--prunable is for --model. A space is measured at other widths anyway.');
  for (const model of models) {
    const { graph, weights } = await importModel(model, shape);
    surveys.push(pruningSurvey({ ...graph, name: parse(model).name }, batch));
    const resolutions = dropInResolutions({ graph, weights });
    const rewritten = streamlined({ graph, weights });
    const others = rewritten.graph === graph ? [] : [rewritten, ...dropInResolutions(rewritten)];
    kernels.push(...[...resolutions, ...others].flatMap((each) => kernelsOf(each.graph, batch)));
    const trunks =
      resolutions.length > 0
        ? ifPossible(() => new Trunks(withoutEmptyMasks({ graph, weights })))
        : undefined;
    surveys.push(...[(trunks && memberSurvey(trunks, batch)) ?? []].flat());
  }
  return { surveys, kernels };
}

async function jobOf(
  options: Options,
  profile: Profile,
  onProgress: OnProgress,
): Promise<Omit<ProfilingJob, 'save'>> {
  const { batch } = profile;
  const isUsual = !options.space && !options.model;
  const names = [...new Set(options.space ?? (isUsual ? [FORMER_SPACE] : []))];
  const loaded = await Promise.all(
    names.filter((name) => name !== COMMON).map((name) => loadSpace(name, [COMMON])),
  );
  const problems = new Map<Space['task'], Partial<Problem>>();
  for (const task of new Set(loaded.length > 0 ? loaded.map((space) => space.task) : [undefined]))
    problems.set(task, await problemOf(options, onProgress, task));
  // Two paths may lead to one space, which needs one calibration.
  const built = loaded.map((space) => {
    const problem = problems.get(space.task)!;
    return { space, problem, graph: buildSpace(space, problem) };
  });
  const spaces = distinctBy(built, ({ graph }) => graph.name);
  for (const { space, graph } of spaces) checkSeams(space, graph);
  const graphs = spaces.map(({ graph }) => graph);
  // A search takes either, by its strategy. The widths of scalable are choices, and need no survey.
  if (isUsual) graphs.push(buildSpace(usualSpace(spaces[0].problem), spaces[0].problem));
  const whole = await kernelsOfModels(options, profile);
  const pruned = await prunedModels(options, batch);
  return {
    graphs: distinctBy(graphs, ({ name }) => name),
    kernels: distinct([...whole, ...pruned.kernels]),
    surveys: [
      ...(options.widths ? spaces.map(({ space, problem }) => widthSurvey(space, problem, batch)) : []),
      ...(names.includes(COMMON) ? [commonSurvey(batch), modernSurvey(batch)] : []),
      ...pruned.surveys,
    ],
    general: options.model !== undefined || names.includes(COMMON),
    force: options.force,
    reuse: options.reuse,
  };
}

type Origin = Pick<Table, 'profile' | 'device'>;

function targetFor(options: Options, existing: Origin | undefined): ReturnType<typeof resolveTarget> {
  const given = existing && { path: options.out, table: existing };
  return resolveTarget(
    options,
    options.profile || given ? profileFor(options.profile, given, options.precision) : undefined,
  );
}

function checkSameDevice({ out, serve }: Options, existing: Origin | undefined, target: Target): void {
  const { device } = target;
  if (!existing || isSameDevice(existing.device, device)) return;
  const { cpu, browser } = existing.device;
  const advice = ['Name another --out.'];
  if (browser && !serve) advice.push('If it was measured with --serve, give that again.');
  if (serve && isSameDevice(existing.device, { ...device, cpu }))
    advice.push(`If it is the same device, give --device-name "${cpu}".`);
  throw new InputError(
    `${out} was measured on ${describeDevice(existing.device)}, but ${target.isRemote ? target.name : 'this'} is ${describeDevice(device)}. ${advice.join(' ')}`,
  );
}

async function profileKernels(options: Options, onProgress: OnProgress): Promise<ProfileDeviceResult> {
  const { out, csv } = options;
  if (existsSync(out) && readBlockTable(out, 'latency table'))
    throw new InputError(`${out} holds blocks. Give --like to extend it, or name another --out.`);
  const existing = existsSync(out) ? readTable(out) : undefined;
  const where = targetFor(options, existing);
  const job = await jobOf(options, where.profile, onProgress);
  makeFolder(dirname(out));
  const { table, failed, slowness } = await withShownProgress(where, onProgress, (target, onProgress) => {
    checkSameDevice(options, existing, target);
    return extendTable(
      target,
      { ...job, table: existing, save: (grown) => writeTable(out, grown) },
      onProgress,
    );
  });
  warnIfUntrusted(
    table,
    table.calibrations.map(({ name }) => name),
    onProgress,
  );
  if (csv) writeCsv(csv, table);
  const summary = summaryOf(out, table);
  return {
    ...summary,
    added: summary.kernels - Object.keys(existing?.kernels ?? {}).length,
    failed,
    slowness,
  };
}

/** The options that say what to measure. */
const SUBJECTS = ['space', 'model', 'prunable', 'shape', 'data', 'input', 'classes', 'task', 'mask'] as const;

async function transferred(
  options: Options,
  from: string,
  onProgress: OnProgress,
): Promise<ProfileDeviceResult> {
  const { out, csv } = options;
  const stray = SUBJECTS.find((name) => options[name]);
  if (stray)
    throw new InputError(
      `--transfer fits the kernels that its table has, and does not go with --${kebabCase(stray)}. Extend the result with a second command.`,
    );
  // Only a table is ever replaced.
  if (existsSync(out) && readTable(out) && !options.force)
    throw new InputError(
      `--transfer writes a new table, and ${out} exists. Name another --out, or pass --force.`,
    );
  const path = existsSync(from) ? from : shippedTable(from, options.profile);
  const source = readTable(path);
  const where = resolveTarget(
    options,
    profileFor(options.profile, { path, table: source }, options.precision),
  );
  makeFolder(dirname(out));
  const { table, ...outcome } = await withShownProgress(where, onProgress, (target, onProgress) =>
    transferTable(target, source, onProgress),
  );
  writeTable(out, table);
  warnIfUntrusted(
    table,
    table.calibrations.map(({ name }) => name),
    onProgress,
  );
  if (csv) writeCsv(csv, table);
  return { ...summaryOf(out, table), added: Object.keys(table.kernels).length, ...outcome };
}

async function profileBlocks(
  options: Options,
  like: string,
  onProgress: OnProgress,
): Promise<ProfileDeviceResult> {
  const stray = [...SUBJECTS, 'transfer' as const].find((name) => options[name]);
  if (stray)
    throw new InputError(
      `--like measures the blocks of its table alone, and does not go with --${kebabCase(stray)}.`,
    );
  const { out, csv } = options;
  if (/\.(csv|json)$/i.test(out))
    throw new InputError(`--like writes YAML, but --out is ${out}. Name a .yaml file; --csv writes CSV too.`);
  const existing = blocksToExtend(out);
  const where = targetFor(options, existing);
  const work = planLike({ ...options, like }, existing, where.profile.batch);
  makeFolder(dirname(out));
  const { table, ...outcome } = await withShownProgress(where, onProgress, (target, onProgress) => {
    checkSameDevice(options, existing, target);
    return work(target, onProgress);
  });
  if (csv) writeCsv(csv, table);
  return { ...summaryOf(out, table), ...outcome };
}

/** Measures the kernels of spaces and models on a target, into a new table or an existing one. */
export async function profileDevice(
  given: ProfileDeviceOptions,
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<ProfileDeviceResult> {
  const options = parseOptions(profileDeviceOptions, given);
  const { out, like, transfer, data, cert, key, model = [], csv } = options;
  const inputs = [pathsIn(profileDeviceOptions, options), cert ?? [], key ?? []].flat();
  checkSpared([out], inputs, (input) => `--out would overwrite ${input}. Name another file.`);
  if (!like && /\.csv$/i.test(out))
    throw new InputError(`A table is JSON. For CSV too, pass --out TABLE.json --csv ${out}.`);
  const splits = data && existsSync(data) ? companionsOf(data) : [];
  if (csv) checkCsvPath(csv, [out, like ?? [], inputs, splits].flat(), options.force);
  if (options.model && !like && !transfer) options.model = await modelFiles(model, onProgress);
  const result = await withLock(out, `The table ${out}`, () =>
    waitingAtMost(options, onProgress, () =>
      like
        ? profileBlocks(options, like, onProgress)
        : transfer
          ? transferred(options, transfer, onProgress)
          : profileKernels(options, onProgress),
    ),
  );
  warnOfFallback(result.cpuFallback, onProgress);
  return { ...result, slowness: roundTo(result.slowness, 3) };
}
