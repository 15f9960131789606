import { summaryOf } from '../deploy/summary.js';
import type { ExportResult } from '../commands/export.js';

export function showExport(result: ExportResult): string {
  const { out, nodes, contents, outputDifference, int8 } = result;
  const how = nodes === 'rewritten' ? 'batch norm and constants folded' : 'nothing folded';
  const outputs =
    outputDifference === null
      ? 'none of its outputs could be compared'
      : `outputs within ${outputDifference} of it${int8 ? ' before any quantising' : ''}`;
  return [
    summaryOf(result),
    `Source      ${result.source}: ${how}, ${outputs}`,
    `Files       ${out}: ${['manifest.json', ...Object.keys(contents)].join(', ')}`,
  ].join('\n');
}
