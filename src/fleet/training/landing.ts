/** Puts the files that a worker sent into the run's folder. Doing it again after a kill gives the same folder. */
import { join } from 'node:path';
import { only, type Config } from '../../options/config.js';
import type { RunOptions } from '../../options/run-options.js';
import type { RunResult } from '../../report/result.js';
import { FILES, type RunFolder } from '../../run/run-folder.js';
import { readRun, writeRunReport } from '../../run/stored-run.js';
import { messageOf } from '../../support/errors.js';
import type { OnProgress } from '../../support/progress.js';
import { removeUnfinished, writeJson } from '../../support/write.js';
import type { RunOutput } from './jobs.js';
import type { SentData } from './pending.js';
import { checkRunFiles, filesIn, taskNames, writeRunFiles, type RunFiles } from './run-files.js';
import { anyRun, placesOf } from './settings.js';

type Options = Omit<RunOptions, 'epochs'> & { tasks?: string[]; queue?: string };

/** Before anything in the folder changes. */
export function checkOutput({ files, divergence }: RunOutput, tasks: string[]): void {
  checkRunFiles(files, tasks);
  const models = tasks.length > 0 ? tasks.map((task) => `${task}/${FILES.model}`) : [FILES.model];
  const needed = [
    FILES.config,
    FILES.checkpoint,
    ...(divergence ? [] : [FILES.architecture, FILES.result, ...models]),
  ];
  const missing = needed.find((name) => !files.some((file) => file.name === name));
  if (missing) throw new Error(`The worker's answer lacks ${missing}.`);
}

export function placeFiles(run: RunFolder, options: Options, files: RunFiles, data: SentData[]): void {
  const fingerprint = data[0].source === undefined ? undefined : data.map((each) => each.fingerprint);
  const own: Config = {
    ...only(options, placesOf(anyRun)),
    trainOn: 'workers',
    fingerprint,
  };
  if (run.checkpoint) removeUnfinished(run.path);
  else run.begin({ epochs: 0, ...options });
  writeRunFiles(run.path, files, own);
}

function withReport(folder: string, extra: object, onProgress: OnProgress): RunResult {
  const { result } = readRun(folder);
  try {
    writeRunReport(folder);
  } catch (error) {
    const message = `The run is complete, but its report failed: ${messageOf(error)}`;
    onProgress({ type: 'warning', message });
  }
  const whole = { ...result, ...extra, files: filesIn(folder) };
  writeJson(join(folder, FILES.result), whole);
  return whole;
}

export function land(
  run: RunFolder,
  options: Options,
  files: RunFiles,
  dataSets: SentData[],
  onProgress: OnProgress,
): RunResult {
  placeFiles(run, options, files, dataSets);
  for (const task of taskNames(options)) withReport(join(run.path, task), {}, onProgress);
  return withReport(run.path, { dataSets: JSON.parse(JSON.stringify(dataSets)) as SentData[] }, onProgress);
}
