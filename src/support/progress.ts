export type ProgressEvent =
  /** `done` of `total` units of a stage are finished. The units take about equal time. */
  | { type: 'progress'; stage: string; done: number; total: number; detail?: string }
  | { type: 'note'; message: string }
  /** The work waits until someone opens `url` in a browser. */
  | { type: 'link'; url: string; message: string }
  /** A run has saved its state. From now on it can be resumed from the folder `out`. */
  | { type: 'checkpoint'; out: string; message: string }
  | { type: 'warning'; message: string };

export type OnProgress = (event: ProgressEvent) => void;

export const ignoreProgress: OnProgress = () => {};
