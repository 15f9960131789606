import { DISTURBED } from '../runtime/rounds.js';
import { median, quantile } from '../support/numbers.js';

const RECENT = 9;
/** The usual time is found anew after this many more. */
const STALE = 8;
const NEVER_USUAL = 1.3;
/** Past this, every other time is forgotten, so that a long profiling costs no more for each kernel. */
const MOST_KEPT = 4000;

/** The speed of a machine, from the times of the reference model. */
export class Pace {
  private history: number[] = [];
  private recent: number[] = [];
  private usual?: number;

  restart(times: number[]): void {
    [this.history, this.recent, this.usual] = [times, times.slice(-RECENT), undefined];
  }

  /** A disturbance that is being waited out does not `count`, nor does a strong one: it would come to pass for usual. */
  add(ms: number, counts: boolean): void {
    this.recent = [...this.recent, ms].slice(-RECENT);
    if (!counts || ms > NEVER_USUAL * this.usualMs) return;
    if (this.history.push(ms) > MOST_KEPT) this.history = this.history.filter((_, index) => index % 2 === 1);
    if (this.history.length % STALE === 0) this.usual = undefined;
  }

  /** The median over all the undisturbed moments so far. */
  get usualMs(): number {
    if (this.usual !== undefined) return this.usual;
    const limit = DISTURBED * quantile(this.history, 0.05);
    return (this.usual = median(this.history.filter((time) => time <= limit)));
  }

  get currentMs(): number {
    return median(this.recent);
  }
}
