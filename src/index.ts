/** The public API: one function for each command, the types of its options and results, and its errors. */
import { describeChannels as channels } from './commands/channels.js';
import { compare as contrast } from './commands/compare.js';
import { doctor as diagnose } from './commands/doctor.js';
import { estimate as predict } from './commands/estimate.js';
import { exportModel as bundle } from './commands/export.js';
import { fingerprint as identify } from './commands/fingerprint.js';
import { report as page } from './commands/report.js';
import { sample as draw } from './commands/sample.js';
import { describeTable as table } from './commands/table.js';
import { train as fit } from './commands/train.js';
import { measure as time, profileDevice as profile, prune as cut, search as find } from './fleet/commands.js';
import { listWorkers as roll, worker as serve } from './fleet/worker.js';
import { abortable } from './support/call.js';
import { sweep as grid } from './sweep/sweep.js';

/** Measures the kernels of spaces and models on a target, into a new table or an existing one. */
export const profileDevice = abortable(profile);
/** Describes a latency table, or exports it as CSV. */
export const describeTable = abortable(table);
/** Predicts the latency of models from a table. */
export const estimate = abortable(predict);
/** Times whole models on a target. */
export const measure = abortable(time);
/** Writes random architectures of a space as ONNX files. */
export const sample = abortable(draw);
/** Finds an architecture within the budgets, trains it, exports it, checks its outputs and times it. */
export const search = abortable(find);
/** Cuts a trained model down to the budgets, fine-tunes it, and checks it. */
export const prune = abortable(cut);
/** Makes the runs of a grid, times every model on every target, and compares them. */
export const sweep = abortable(grid);
/** Lists the channels of a model or a space that are cut together. */
export const describeChannels = abortable(channels);
/** Trains one network, exports it, checks its outputs and times it. */
export const train = abortable(fit);
/** Writes a run or a model as a checked bundle for deployment. */
export const exportModel = abortable(bundle);
/** Times two models in the same rounds on each target, and compares their quality. */
export const compare = abortable(contrast);
/** Writes a self-contained HTML page of a run, a sweep or a latency table. */
export const report = abortable(page);
/** Finds which providers and training backends work here. */
export const doctor = abortable(diagnose);
/** Serves a queue with measurements or trainings, until its signal is aborted. */
export const worker = abortable(serve);
/** Lists the workers of a queue, and the jobs that wait. */
export const listWorkers = abortable(roll);
/** Gives what identifies each data set, wherever its files lie. */
export const fingerprint = abortable(identify);

export type { PruneOptions, SearchOptions } from './fleet/commands.js';
export type { FleetStatus, ListWorkersOptions } from './fleet/worker.js';
export type { WorkerOptions } from './fleet/worker.js';
export type { ChannelsOptions, ChannelsSummary } from './commands/channels.js';
export type { CompareOptions, CompareResult } from './commands/compare.js';
export type { RunResult } from './report/result.js';
export type { Diagnosis, DoctorOptions } from './commands/doctor.js';
export type { Estimate, EstimateOptions } from './commands/estimate.js';
export type { ExportOptions, ExportResult } from './commands/export.js';
export type { Fingerprint, FingerprintOptions } from './commands/fingerprint.js';
export type { Measurement, MeasureOptions } from './commands/measure.js';
export type { Hooks } from './options/options.js';
export type { ProfileDeviceOptions, ProfileDeviceResult } from './commands/profile-device.js';
export type { ReportOptions, ReportResult } from './commands/report.js';
export type { Sample, SampleOptions } from './commands/sample.js';
export type { DescribeTableOptions, TableSummary } from './commands/table.js';
export type { TrainOptions } from './commands/train.js';
export type { QualityCheck } from './quality/grade.js';
export type { MetricExample } from './quality/own-metric.js';
export type { TargetResult } from './quality/verdict.js';
export {
  defineSpace,
  type Activation,
  type BlockOptions,
  type BlockType,
  type ConvOptions,
  type DepthwiseOptions,
  type FeatureMap,
  type PoolOptions,
  type SpaceBuilder,
  type SpaceDefinition,
  type SpaceOutput,
} from './spaces/public.js';
export { DivergenceError, InputError } from './support/errors.js';
export type { ProgressEvent } from './support/progress.js';
export type { SweepOptions, SweepResult } from './sweep/sweep.js';
