/** What the jobs of the benchmark against peers have in common. */
import { processorSeconds } from '../figures.js';
import type { Python } from './python.js';

export interface Bench {
  /** Holds the data sets. */
  data: string;
  out: string;
  seeds: number[];
  python: Python;
}

/** One tool's answer to a job. */
export interface Entry {
  tool: string;
  how: string;
  /** One for each seed. */
  files: string[];
  accuracies: number[];
  /** Of processor time, for one seed. */
  seconds?: number;
}

export interface Contest {
  title: string;
  profile: string;
  shape?: string;
  /** Each is made once, and read back after that. */
  entries: Record<string, (bench: Bench) => Promise<Entry>>;
}

/** The work must begin anew, or only its last part would count. Timing runs in other processes, and does not count. */
export async function withSeconds<T>(work: () => Promise<T>): Promise<T & { seconds: number }> {
  const start = processorSeconds();
  return { ...(await work()), seconds: processorSeconds() - start };
}
