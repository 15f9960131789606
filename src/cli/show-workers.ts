import type { FleetStatus } from '../fleet/status.js';
import { columns } from './show.js';

function doingOf({ job, waitsFor }: FleetStatus['workers'][number]): string {
  if (!job) return waitsFor ? `waits, since its machine is ${waitsFor}` : 'idle';
  return job.stage ? `${job.label}: ${job.stage}, ${Math.floor(100 * (job.share ?? 0))}%` : job.label;
}

export function showWorkers({ workers, queues }: FleetStatus): string {
  if (queues.length === 0) return 'No workers and no jobs. "trimtab worker --help" shows how to start one.';
  const parts = queues.map(({ device, waiting, running }) => {
    const own = workers.filter((worker) => worker.device === device);
    const title = `${device ? `Device ${device}` : 'Training'}: ${running} running, ${waiting} waiting`;
    if (own.length === 0) return `${title}\n  No worker serves it.`;
    const rows = own.map((each) => [
      `  ${each.name}`,
      `${each.done} done, ${each.failed} failed`,
      doingOf(each),
    ]);
    return [title, ...(device ? [`  ${own[0].hardware}`] : []), columns(rows)].join('\n');
  });
  return parts.join('\n\n');
}
