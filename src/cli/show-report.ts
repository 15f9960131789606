import type { ReportResult } from '../commands/report.js';

export function showReport({ report, source, kind, bytes }: ReportResult): string {
  return `${report}: the report of the ${kind} ${source} (${Math.ceil(bytes / 1000)} kB). Open it in a browser.`;
}
