import type { z } from 'zod';
import type { RunResult } from '../pipeline/deliver.js';
import { doctor, doctorOptions } from '../pipeline/doctor.js';
import { estimate, estimateOptions } from '../pipeline/estimate.js';
import { measure, measureOptions, type Measurement } from '../pipeline/measure.js';
import type { Hooks } from '../pipeline/options.js';
import { profileDevice, profileDeviceOptions, type ProfileDeviceResult } from '../pipeline/profile-device.js';
import { sample, sampleOptions } from '../pipeline/sample.js';
import { search, searchOptions } from '../pipeline/search.js';
import { describeTable, describeTableOptions } from '../pipeline/table.js';
import { train, trainOptions } from '../pipeline/train.js';
import { showEstimates, showMeasurements, showRun, showSamples, showTable } from './show.js';
import { showDiagnosis } from './show-doctor.js';

export interface Command<Result = unknown> {
  /** In yargs's notation. Positionals are optional there, since a config file can give them. */
  usage: string;
  summary: string;
  schema: z.ZodObject;
  run(options: never, hooks: Hooks): Promise<Result>;
  show(result: Result): string;
  missedBudget?(result: Result): boolean;
  /** Part of the work is missing from the result. */
  hasFailures?(result: Result): boolean;
}

const RUN = { show: showRun, missedBudget: ({ targets }: RunResult) => targets.some(({ met }) => !met) };

export const COMMANDS: Command[] = [
  {
    usage: 'profile-device',
    summary: 'Measure kernels on this machine into a latency table',
    schema: profileDeviceOptions,
    run: profileDevice,
    show: showTable,
    hasFailures: ({ failed }: ProfileDeviceResult) => failed.length > 0,
  },
  {
    usage: 'table [file]',
    summary: 'Describe a latency table, or export it as CSV',
    schema: describeTableOptions,
    run: describeTable,
    show: showTable,
  },
  {
    usage: 'estimate [models..]',
    summary: 'Predict the latency of ONNX models from a table',
    schema: estimateOptions,
    run: estimate,
    show: showEstimates,
  },
  {
    usage: 'measure [models..]',
    summary: 'Time ONNX models on this machine',
    schema: measureOptions,
    run: measure,
    show: showMeasurements,
    hasFailures: (measurements: Measurement[]) => measurements.some(({ error }) => error),
  },
  {
    usage: 'sample',
    summary: 'Write random architectures of a space as ONNX files',
    schema: sampleOptions,
    run: sample,
    show: showSamples,
  },
  {
    usage: 'search',
    summary: 'Search within a latency budget; train, export and check the result',
    schema: searchOptions,
    run: search,
    ...RUN,
  },
  {
    usage: 'train [architecture]',
    summary: 'Train a named architecture, an architecture.json or an ONNX model',
    schema: trainOptions,
    run: train,
    ...RUN,
  },
  {
    usage: 'doctor',
    summary: 'Show which providers and training backends work here, and how to get the others',
    schema: doctorOptions,
    run: doctor,
    show: showDiagnosis,
  },
];
