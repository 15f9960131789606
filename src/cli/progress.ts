import cliProgress, { type SingleBar } from 'cli-progress';
import { renderANSI, renderUnicodeCompact } from 'uqr';
import type { ProgressEvent } from '../support/progress.js';
import { escapedAll, escapedMessage } from '../support/escape.js';
import { coloured, hasColour, isInteractive, type Terminal } from './terminal.js';

type Progress = Extract<ProgressEvent, { type: 'progress' }>;

/** A log file gets a line this often, where a terminal gets a bar. */
const LOG_INTERVAL_MS = 5000;
const FIRST_LOG_MS = 1000;
/** Any other URL is meant for a phone, and gets a QR code. */
const LOOPBACK_URL = /^https?:\/\/(127\.|localhost:|\[::1\])/;

interface Stage {
  first: Progress;
  last: Progress;
  startedAt: number;
  logAt: number;
  bar?: SingleBar;
}

function duration(ms: number): string {
  const seconds = Math.ceil(ms / 1000);
  const minutes = Math.floor(seconds / 60);
  if (minutes >= 60) return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
  return minutes > 0 ? `${minutes} min ${seconds % 60} s` : `${seconds} s`;
}

/** The ETA counts from the first event, since a resumed stage does not start at 0. */
function status({ first, last, startedAt }: Stage, now: number): string {
  const remainingMs = ((now - startedAt) * (last.total - last.done)) / (last.done - first.done);
  const time =
    last.done >= last.total
      ? `took ${duration(now - startedAt)}`
      : `ETA ${Number.isFinite(remainingMs) ? duration(remainingMs) : '...'}`;
  return [`${Math.floor((100 * last.done) / last.total)}%`, time, last.detail].filter(Boolean).join(', ');
}

export class ProgressDisplay {
  private stage?: Stage;

  constructor(
    private readonly stream: Terminal,
    private readonly quiet: boolean,
    private readonly now = (): number => performance.now(),
  ) {}

  show(event: ProgressEvent): void {
    if (event.type === 'checkpoint') return;
    if (this.quiet && event.type !== 'warning' && event.type !== 'link') return;
    if (event.type === 'progress') return this.advance(escapedAll(event));
    this.stop();
    this.stream.write(
      `${event.type === 'warning' ? `${coloured(this.stream, 'yellow', 'Warning:')} ` : ''}${escapedMessage(event.message)}\n`,
    );
    if (event.type === 'link' && this.stream.isTTY && !LOOPBACK_URL.test(event.url))
      this.stream.write(`${(hasColour(this.stream) ? renderANSI : renderUnicodeCompact)(event.url)}\n`);
  }

  stop(): void {
    this.stage?.bar?.stop();
    this.stage = undefined;
  }

  private advance(event: Progress): void {
    const now = this.now();
    if (this.stage?.first.stage !== event.stage) this.stop();
    const stage = (this.stage ??= {
      first: event,
      last: event,
      startedAt: now,
      logAt: now + FIRST_LOG_MS,
      bar: this.startBar(event),
    });
    stage.last = event;
    const isDone = event.done >= event.total;
    stage.bar?.update(event.done, { status: status(stage, now) });
    if (!stage.bar && (isDone || now >= stage.logAt)) {
      this.stream.write(`${event.stage}: ${status(stage, now)}\n`);
      stage.logAt = now + LOG_INTERVAL_MS;
    }
    if (isDone) this.stop();
  }

  private startBar({ stage, done, total }: Progress): SingleBar | undefined {
    if (!isInteractive(this.stream)) return undefined;
    // With `linewrap`, long lines are cut to fit; without it, Ctrl-C would leave wrapping switched off.
    const bar = new cliProgress.SingleBar({
      stream: this.stream,
      format: `${stage} [{bar}] {status}`,
      barsize: 12,
      linewrap: true,
    });
    bar.start(total, done, { status: '' });
    return bar;
  }
}
