import type { ExportResult } from '../pipeline/export.js';

function showPort(role: string, { name, type, shape }: ExportResult['inputs'][number]): string {
  const sizes = shape && (shape.map((size) => (size === '' ? '?' : size)).join(' x ') || 'scalar');
  return [`  ${role.padEnd(6)}  ${name}`, type, sizes].filter(Boolean).join('  ');
}

export function showExport({ files, bytes, nodes, inputs, outputs, outputDifference }: ExportResult): string {
  const how = nodes === 'rewritten' ? 'batch norm and constants folded' : 'nodes untouched';
  return [
    `Wrote ${files.model} (${bytes.toLocaleString('en')} bytes, ${how}) and ${files.manifest}.`,
    ...inputs.map((port) => showPort('input', port)),
    ...outputs.map((port) => showPort('output', port)),
    outputDifference === null
      ? 'It runs in ONNX Runtime, but none of its outputs could be compared.'
      : `In ONNX Runtime, its outputs differ from the source's by ${outputDifference}.`,
  ].join('\n');
}
