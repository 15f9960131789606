/** A thread that ends its process once the parent is gone. The main thread cannot, while a model blocks it. */
import { workerData as parentId } from 'node:worker_threads';

const INTERVAL_MS = 500;

setInterval(() => {
  if (process.ppid !== parentId) process.kill(process.pid, 'SIGKILL');
}, INTERVAL_MS);
