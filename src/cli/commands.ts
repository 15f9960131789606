import type { z } from 'zod';
import type { RunResult } from '../pipeline/deliver.js';
import type { Measurement } from '../pipeline/measure.js';
import type { Hooks } from '../pipeline/options.js';
import type { ProfileDeviceResult } from '../pipeline/profile-device.js';
import { showEstimates, showMeasurements, showSamples, showTable } from './show.js';
import { showChannels } from './show-channels.js';
import { showDiagnosis } from './show-doctor.js';
import { showExport } from './show-export.js';
import { showRun } from './show-run.js';

export interface Action<Result = unknown> {
  schema: z.ZodObject;
  run: (options: never, hooks: Hooks) => Promise<Result>;
}

export interface Command<Result = unknown> {
  /** In yargs's notation. Positionals are optional there, since a config file can give them. */
  usage: string;
  summary: string;
  /** Only the chosen command is loaded, so that a quick one starts quickly. */
  load(): Promise<Action<Result>>;
  show(result: Result): string;
  missedBudget?(result: Result): boolean;
  /** Part of the work is missing from the result. */
  hasFailures?(result: Result): boolean;
}

const RUN = {
  show: showRun,
  missedBudget: ({ targets, limits }: RunResult) => [...targets, ...limits].some(({ met }) => !met),
};

export const COMMANDS: Command[] = [
  {
    usage: 'profile-device',
    summary: 'Measure kernels on this machine into a latency table',
    load: () =>
      import('../pipeline/profile-device.js').then((m) => ({
        schema: m.profileDeviceOptions,
        run: m.profileDevice,
      })),
    show: showTable,
    hasFailures: ({ failed }: ProfileDeviceResult) => failed.length > 0,
  },
  {
    usage: 'table [file]',
    summary: 'Describe a latency table, or export it as CSV',
    load: () =>
      import('../pipeline/table.js').then((m) => ({ schema: m.describeTableOptions, run: m.describeTable })),
    show: showTable,
  },
  {
    usage: 'estimate [models..]',
    summary: 'Predict the latency of ONNX models from a table',
    load: () =>
      import('../pipeline/estimate.js').then((m) => ({ schema: m.estimateOptions, run: m.estimate })),
    show: showEstimates,
  },
  {
    usage: 'measure [models..]',
    summary: 'Time ONNX models on this machine',
    load: () => import('../pipeline/measure.js').then((m) => ({ schema: m.measureOptions, run: m.measure })),
    show: showMeasurements,
    hasFailures: (measurements: Measurement[]) => measurements.some(({ error }) => error),
  },
  {
    usage: 'sample',
    summary: 'Write random architectures of a space as ONNX files',
    load: () => import('../pipeline/sample.js').then((m) => ({ schema: m.sampleOptions, run: m.sample })),
    show: showSamples,
  },
  {
    usage: 'search',
    summary: 'Search within a latency budget; train, export and check the result',
    load: () => import('../pipeline/search.js').then((m) => ({ schema: m.searchOptions, run: m.search })),
    ...RUN,
  },
  {
    usage: 'prune [model]',
    summary: 'Cut a trained ONNX model down to a budget; fine-tune, export and check it',
    load: () => import('../pipeline/prune.js').then((m) => ({ schema: m.pruneOptions, run: m.prune })),
    ...RUN,
  },
  {
    usage: 'channels [model]',
    summary: 'List the channels of a model or a space that are cut together',
    load: () =>
      import('../pipeline/channels.js').then((m) => ({ schema: m.channelsOptions, run: m.describeChannels })),
    show: showChannels,
  },
  {
    usage: 'train [architecture]',
    summary: 'Train a named architecture, an architecture.json or an ONNX model',
    load: () => import('../pipeline/train.js').then((m) => ({ schema: m.trainOptions, run: m.train })),
    ...RUN,
  },
  {
    usage: 'export [model]',
    summary: 'Write an ONNX model or a run as one checked file, with a manifest',
    load: () =>
      import('../pipeline/export.js').then((m) => ({ schema: m.exportOptions, run: m.exportModel })),
    show: showExport,
  },
  {
    usage: 'doctor',
    summary: 'Show which providers and training backends work here, and how to get the others',
    load: () => import('../pipeline/doctor.js').then((m) => ({ schema: m.doctorOptions, run: m.doctor })),
    show: showDiagnosis,
  },
];
