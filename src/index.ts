/** The public API: one function for each command, the types of its options and results, and its errors. */
export { describeChannels, type ChannelsOptions, type ChannelsSummary } from './pipeline/channels.js';
export type { RunResult } from './pipeline/deliver.js';
export { doctor, type Diagnosis, type DoctorOptions } from './pipeline/doctor.js';
export { estimate, type Estimate, type EstimateOptions } from './pipeline/estimate.js';
export { exportModel, type ExportOptions, type ExportResult } from './pipeline/export.js';
export { measure, type Measurement, type MeasureOptions } from './pipeline/measure.js';
export type { Hooks } from './pipeline/options.js';
export {
  profileDevice,
  type ProfileDeviceOptions,
  type ProfileDeviceResult,
} from './pipeline/profile-device.js';
export { prune, type PruneOptions } from './pipeline/prune.js';
export { sample, type Sample, type SampleOptions } from './pipeline/sample.js';
export { search, type SearchOptions } from './pipeline/search.js';
export { describeTable, type DescribeTableOptions, type TableSummary } from './pipeline/table.js';
export { train, type TrainOptions } from './pipeline/train.js';
export type { TargetResult } from './pipeline/verdict.js';
export { DivergenceError, InputError } from './support/errors.js';
export type { ProgressEvent } from './support/progress.js';
