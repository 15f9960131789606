/** A benchmark's figures as Markdown, and their place in the page of benchmarks. */
import { basename, isAbsolute } from 'node:path';
import { InputError } from '../../src/support/errors.js';

export const PAGE = 'docs/benchmarks.md';

export type Row = Record<string, string | number | null | undefined>;

const BLOCK = /^<!-- bench: (.+?) -->\n.*?^<!-- \/bench -->$/gms;

/** Rows need not all have the same columns. */
export function markdownTable(rows: Row[]): string {
  const header = [...new Set(rows.flatMap((row) => Object.keys(row)))];
  const lines = [
    header,
    header.map(() => '---'),
    ...rows.map((row) => header.map((name) => row[name] ?? '')),
  ];
  return lines
    .map((cells) => `| ${cells.map((cell) => String(cell).replaceAll('|', '\\|')).join(' | ')} |`)
    .join('\n');
}

/** As it can be pasted into a shell, but without the folders of this machine. */
export function commandOf(args: string[]): string {
  const words = args.map((arg) => {
    const [, flag = '', value] = /^(--[\w-]+=)?(.*)$/s.exec(arg)!;
    const word = flag + (isAbsolute(value) ? basename(value) : value);
    return /^[\w%+,./:=@-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
  });
  return ['npm run bench --', ...words].join(' ');
}

/** A label is a benchmark's name, and a further word where the page has several blocks of it. */
export function labelsIn(page: string): string[] {
  return [...page.matchAll(BLOCK)].map(([, label]) => label);
}

export function checkLabel(page: string, label: string): void {
  if (labelsIn(page).includes(label)) return;
  const [name] = label.split(' ');
  const others = labelsIn(page)
    .filter((other) => other.split(' ')[0] === name)
    .map((other) => other.replace(name, '--write').replace(' ', '='));
  const advice =
    others.length > 0
      ? `Give ${others.join(' or ')}.`
      : `Add the lines "<!-- bench: ${label} -->" and "<!-- /bench -->" where its tables belong.`;
  throw new InputError(`${PAGE} has no block for "${label}". ${advice}`);
}

export function withBlock(page: string, label: string, paragraphs: string[]): string {
  checkLabel(page, label);
  const block = [`<!-- bench: ${label} -->`, ...paragraphs, '<!-- /bench -->'].join('\n\n');
  return page.replace(BLOCK, (old, own) => (own === label ? block : old));
}
