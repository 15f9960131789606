import type { Diagnosis } from '../commands/doctor.js';
import { describeDevice } from '../runtime/device.js';

type Finding = Diagnosis['providers' | 'backends'][number];

function linesOf(finding: Finding): string[] {
  if (!finding.available) return [`no   ${finding.reason}`, `     ${finding.advice}`];
  return [`yes  ${'device' in finding ? describeDevice(finding.device) : finding.description}`];
}

export function showDiagnosis({ providers, backends }: Diagnosis): string {
  const width = Math.max(...[...providers, ...backends].map(({ name }) => name.length));
  const section = (title: string, findings: Finding[]): string => {
    const workingFirst = findings.toSorted((a, b) => Number(b.available) - Number(a.available));
    const lines = workingFirst.flatMap((finding) =>
      linesOf(finding).map((line, index) => `  ${(index === 0 ? finding.name : '').padEnd(width)}  ${line}`),
    );
    return [title, ...lines].join('\n');
  };
  return `${section('Profiles (--profile)', providers)}\n\n${section('Training backends (--backend)', backends)}`;
}
