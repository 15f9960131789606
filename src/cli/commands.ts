import type { z } from 'zod';
import type { CompareResult } from '../commands/compare.js';
import type { Estimate } from '../commands/estimate.js';
import type { Fingerprint } from '../commands/fingerprint.js';
import type { Measurement } from '../commands/measure.js';
import type { ProfileDeviceResult } from '../commands/profile-device.js';
import type { Hooks } from '../options/options.js';
import { worstOf, type QualityCheck } from '../quality/grade.js';
import { showChannels } from './show-channels.js';
import { showEstimates } from './show-estimate.js';
import type { RunResult } from '../report/result.js';
import { showRun } from './show-run.js';
import { showSweep, sweepHasFailures, sweepMissedBudget, worstQualityOf } from './show-sweep.js';
import {
  showBinding,
  showComparison,
  showDiagnosis,
  showExport,
  showMeasurements,
  showReport,
  showSamples,
  showTable,
  showWorkers,
} from './show.js';

export interface Action<Result = unknown> {
  schema: z.ZodObject;
  run: (options: never, hooks: Hooks) => Promise<Result>;
}

export interface Command<Result = unknown> {
  /** In yargs's notation. Positionals are optional there, since a config file can give them. */
  usage: string;
  summary: string;
  examples: string[];
  /** What the user is told after Ctrl-C, where no run was saved. */
  afterStop?: string;
  /** Only the chosen command is loaded, so that a quick one starts quickly. */
  load(): Promise<Action<Result>>;
  show(result: Result, options: Record<string, unknown>): string;
  missedBudget?(result: Result): boolean;
  qualityOf?(result: Result): QualityCheck | null | undefined;
  /** Part of the work is missing from the result. */
  hasFailures?(result: Result): boolean;
}

export function nameOf({ usage }: Command): string {
  return usage.split(' ')[0];
}

function missedBudget({ targets, limits }: Record<'targets' | 'limits', { met: boolean }[]>): boolean {
  return [...targets, ...limits].some(({ met }) => !met);
}

function qualityOf({
  qualityCheck,
}: {
  qualityCheck?: QualityCheck | null;
}): QualityCheck | null | undefined {
  return qualityCheck;
}

const RUN = {
  afterStop: 'Nothing was learned since the last start. Run the same command again.',
  show: showRun,
  missedBudget: (result: RunResult) =>
    missedBudget(result) || (result.from?.front ?? []).some(({ met }) => !met),
  qualityOf({ qualityCheck, from }: RunResult) {
    const checks = from?.front?.flatMap((model) => model.qualityCheck ?? []) ?? [];
    return checks.length > 0 ? worstOf(checks) : qualityCheck;
  },
};

export const COMMANDS: Command[] = [
  {
    usage: 'profile-device',
    summary: 'Measure kernels on this machine into a latency table',
    examples: [
      'profile-device --profile wasm --data my-images --out device.json',
      'profile-device --model model.onnx --prunable --out device.json',
      'profile-device --queue redis://hub --device pi --out pi.json',
      'profile-device --serve --space common --out browser.json',
    ],
    afterStop: 'Any kernels that were measured are in the table. Run the same command to go on.',
    load: () =>
      import('../fleet/measuring.js').then((m) => ({
        schema: m.profileDeviceOptions,
        run: m.profileDevice,
      })),
    show: showTable,
    hasFailures: ({ failed }: ProfileDeviceResult) => failed.length > 0,
  },
  {
    usage: 'table [file]',
    summary: 'Describe a latency table, or export it as CSV',
    examples: ['trimtab table device.json --csv device.csv'],
    load: () =>
      import('../commands/table.js').then((m) => ({ schema: m.describeTableOptions, run: m.describeTable })),
    show: showTable,
  },
  {
    usage: 'estimate [models..]',
    summary: 'Predict the latency of ONNX models from a table',
    examples: [
      'trimtab estimate a.onnx b.onnx --table device.json',
      'trimtab estimate model.onnx --table device.json --budget 5ms --kernels',
    ],
    load: () =>
      import('../commands/estimate.js').then((m) => ({ schema: m.estimateOptions, run: m.estimate })),
    show: showEstimates,
    missedBudget: (estimates: Estimate[]) => estimates.some(({ met }) => met === false),
  },
  {
    usage: 'measure [models..]',
    summary: 'Time ONNX models on this machine',
    examples: [
      'trimtab measure model.onnx --profile wasm',
      'trimtab measure model.onnx --shape input=1x3x320x320 --json',
    ],
    load: () => import('../fleet/measuring.js').then((m) => ({ schema: m.measureOptions, run: m.measure })),
    show: showMeasurements,
    hasFailures: (measurements: Measurement[]) => measurements.some(({ error }) => error),
  },
  {
    usage: 'sample',
    summary: 'Write random architectures of a space as ONNX files',
    examples: ['trimtab sample --space mbconv --count 10 --seed 1 --out samples'],
    load: () => import('../commands/sample.js').then((m) => ({ schema: m.sampleOptions, run: m.sample })),
    show: showSamples,
  },
  {
    usage: 'search',
    summary: 'Search within a latency budget; train, export and check the result',
    examples: [
      'trimtab search --data my-images --budget 60% --out run',
      'trimtab search --data my-images --table device.json --budget 2ms',
      'trimtab search --data my-images --space my-space.yaml',
      'trimtab search --data signals.npz --strategy dnarch --budget 60%',
      'trimtab search --data my-images --queue redis://hub --device pi --budget 2ms',
      'trimtab search --out run --resume',
    ],
    load: () => import('../fleet/commands.js').then((m) => ({ schema: m.searchOptions, run: m.search })),
    ...RUN,
  },
  {
    usage: 'prune [model]',
    summary: 'Cut a trained ONNX model down to a budget; fine-tune, export and check it',
    examples: [
      'trimtab prune model.onnx --data my-images --budget 60%',
      'trimtab prune model.onnx --data my-images --mean 0.5 --std 0.25 --no-labels',
      'trimtab prune bert.onnx --tokenizer tokenizer.json --data reviews.csv --shape sequence_length=64',
    ],
    load: () => import('../fleet/commands.js').then((m) => ({ schema: m.pruneOptions, run: m.prune })),
    ...RUN,
  },
  {
    usage: 'sweep [file]',
    summary: 'Run a grid of budgets, targets, strategies and seeds, and compare the models',
    examples: [
      'trimtab sweep sweep.yaml',
      'trimtab sweep sweep.yaml --dry-run',
      'trimtab sweep sweep.yaml --queue redis://queue:6379 --device pi --device kiosk',
    ],
    afterStop: 'The runs so far are kept. Run the same command, without any --force, to go on.',
    load: () => import('../sweep/sweep.js').then((m) => ({ schema: m.sweepOptions, run: m.sweep })),
    show: showSweep,
    hasFailures: sweepHasFailures,
    missedBudget: sweepMissedBudget,
    qualityOf: worstQualityOf,
  },
  {
    usage: 'channels [model]',
    summary: 'List the channels of a model or a space that are cut together',
    examples: ['trimtab channels model.onnx'],
    load: () =>
      import('../commands/channels.js').then((m) => ({ schema: m.channelsOptions, run: m.describeChannels })),
    show: showChannels,
  },
  {
    usage: 'train [architecture]',
    summary: 'Train a named architecture, an architecture.json or an ONNX model',
    examples: [
      'trimtab train reference-28 --data my-images --epochs 5',
      'trimtab train timm/resnet18.a1_in1k --data my-images --input 3x128x128',
      'trimtab train run/architecture.json --data more-images',
    ],
    load: () => import('../commands/train.js').then((m) => ({ schema: m.trainOptions, run: m.train })),
    ...RUN,
  },
  {
    usage: 'export [model]',
    summary: 'Write a run or an ONNX model as a checked bundle for deployment',
    examples: [
      'trimtab export run --out bundle',
      'trimtab export run --out bundle --profile wasm --budget 2ms',
      'trimtab export model.onnx --out bundle --precision int8 --data my-images',
    ],
    load: () =>
      import('../commands/export.js').then((m) => ({ schema: m.exportOptions, run: m.exportModel })),
    show: showExport,
    missedBudget,
    qualityOf,
  },
  {
    usage: 'compare [old] [new]',
    summary: 'Compare two ONNX models in time and quality, and gate on both',
    examples: [
      'trimtab compare old.onnx new.onnx --profile cpu --profile wasm',
      'trimtab compare old.onnx new.onnx --data my-images --budget 105% --max-loss 1',
    ],
    load: () => import('../commands/compare.js').then((m) => ({ schema: m.compareOptions, run: m.compare })),
    show: showComparison,
    missedBudget: ({ targets }: CompareResult) => targets.some(({ met }) => !met),
    qualityOf,
  },
  {
    usage: 'report [source]',
    summary: 'Write a self-contained HTML page of a run, a sweep or a latency table',
    examples: ['trimtab report run', 'trimtab report device.json --out device.html'],
    load: () => import('../commands/report.js').then((m) => ({ schema: m.reportOptions, run: m.report })),
    show: showReport,
  },
  {
    usage: 'worker',
    summary: "Serve a queue: measure as one of a fleet's devices, or train",
    examples: [
      'trimtab worker --queue redis://hub --device pi',
      'trimtab worker --queue redis://hub --train --data-dir datasets',
    ],
    load: () => import('../fleet/worker.js').then((m) => ({ schema: m.workerOptions, run: m.worker })),
    show: () => '',
  },
  {
    usage: 'workers',
    summary: 'Show the workers of a queue, their progress, and the jobs that wait',
    examples: ['trimtab workers --queue redis://hub'],
    load: () =>
      import('../fleet/worker.js').then((m) => ({ schema: m.listWorkersOptions, run: m.listWorkers })),
    show: showWorkers,
  },
  {
    usage: 'fingerprint [data..]',
    summary: "Print what identifies a data set, to check a training worker's copy by",
    examples: ['trimtab fingerprint my-images'],
    load: () =>
      import('../commands/fingerprint.js').then((m) => ({
        schema: m.fingerprintOptions,
        run: m.fingerprint,
      })),
    show: (all: Fingerprint[]) => all.map(({ fingerprint, data }) => `${fingerprint}  ${data}`).join('\n'),
  },
  {
    usage: 'doctor',
    summary: 'Show which providers and training backends work here, and how to get the others',
    examples: ['trimtab doctor', 'trimtab doctor --profile cuda'],
    load: () => import('../commands/doctor.js').then((m) => ({ schema: m.doctorOptions, run: m.doctor })),
    show: showDiagnosis,
  },
  {
    usage: 'bind-tensorflow',
    summary: 'Install tfjs-node on a current libtensorflow, to train on an NVIDIA GPU',
    examples: ['trimtab bind-tensorflow --cuda', 'trimtab bind-tensorflow --library /opt/libtensorflow'],
    load: () =>
      import('../commands/bind-tensorflow.js').then((m) => ({
        schema: m.bindTensorflowOptions,
        run: m.bindTensorflow,
      })),
    show: showBinding,
  },
];
