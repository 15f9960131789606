import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { describe, expect, test } from 'vitest';
import { COMMANDS, nameOf } from '../../src/cli/commands.js';
import { flagNames } from '../../src/cli/flags.js';
import { packagePath } from '../../src/support/files.js';

const PAGES = [
  'README.md',
  'latency-tables/README.md',
  ...readdirSync(packagePath('docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const CODE_BLOCK = /^```(\w*)\n(.*?)^```$/gms;

const read = (file) => readFileSync(file, 'utf8').replaceAll('\r\n', '\n');
const prose = (text) => text.replace(CODE_BLOCK, '');

/** As GitHub makes them: a repeated heading gets a number. */
function anchorsOf(text) {
  const slugs = [...prose(text).matchAll(/^#+ (.*)$/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, '')
      .replaceAll(' ', '-'),
  );
  return slugs.map((slug, at) => {
    const earlier = slugs.slice(0, at).filter((other) => other === slug).length;
    return earlier ? `${slug}-${earlier}` : slug;
  });
}

function brokenLinks(text, page) {
  const links = [...prose(text).matchAll(/\]\(([^)\s]+)\)/g)].map(([, link]) => link);
  return links.filter((link) => {
    if (/^\w+:/.test(link)) return false;
    const [path, anchor] = link.split('#');
    const file = path ? resolve(dirname(page), path) : page;
    return !existsSync(file) || (anchor && !anchorsOf(read(file)).includes(anchor));
  });
}

/** The first row of each table that would not show as it was meant: without its rule, or with rows of unlike widths. */
function brokenTables(text) {
  const widthOf = (row) => row.replaceAll('\\|', '').split('|').length;
  const paragraphs = prose(text)
    .split(/\n{2,}/)
    .map((paragraph) => paragraph.trim().split('\n'));
  const tables = paragraphs.filter((rows) => rows.some((row) => row.startsWith('|')));
  const isSound = (rows) =>
    rows.length > 2 &&
    /^(\| *:?-+:? *)+\|$/.test(rows[1]) &&
    rows.every((row) => /^\|.*\|$/.test(row) && widthOf(row) === widthOf(rows[0]));
  return tables.filter((rows) => !isSound(rows)).map(([header]) => header);
}

/** The arguments of `trimtab` for each use of either bin in the `sh` blocks. */
function commandLines(text) {
  const scripts = [...text.matchAll(CODE_BLOCK)].flatMap(([, kind, code]) => (kind === 'sh' ? code : []));
  const lines = scripts.join('').replaceAll('\\\n', ' ').replace(/#.*/g, '');
  return [...lines.matchAll(/(?<=^|[ (])(?:trimtab |(?=profile-device ))([^|&;)\n]*)/gm)].map(([, args]) =>
    args.trim().split(/\s+/),
  );
}

async function unknownWords(text) {
  const unknown = [];
  for (const args of commandLines(text)) {
    const [name] = args;
    const command = COMMANDS.find((one) => nameOf(one) === name);
    if (!command && name !== 'completion' && !name.startsWith('--')) {
      unknown.push(name);
      continue;
    }
    const known = ['help', 'version', ...(command ? flagNames((await command.load()).schema) : [])];
    for (const flag of args.filter((arg) => arg.startsWith('--')))
      if (!known.includes(flag.replace(/^--(no-)?|=.*/g, ''))) unknown.push(`${name} ${flag}`);
  }
  return unknown;
}

describe.each(PAGES)('%s', (name) => {
  const page = packagePath(name);

  test('links to files and headings that exist', () => {
    expect(brokenLinks(read(page), page)).toEqual([]);
  });

  test('has tables whose rows fit their headers', () => {
    expect(brokenTables(read(page))).toEqual([]);
  });

  test('names scripts that exist', () => {
    const named = [...read(page).matchAll(/npm run ([\w:-]+)/g)].map(([, script]) => script);
    const { scripts } = JSON.parse(read(packagePath('package.json')));
    expect(Object.keys(scripts)).toEqual(expect.arrayContaining(named));
  });

  test('shows commands and flags that exist', async () => {
    expect(await unknownWords(read(page))).toEqual([]);
  });
});

test('the README links to every page', () => {
  const readme = read(packagePath('README.md'));
  expect(PAGES.filter((name) => name.startsWith('docs/') && !readme.includes(`](${name})`))).toEqual([]);
});

test('the checks find what is wrong', async () => {
  const links = '[a](docs/api.md#functions) [b](docs/none.md) [c](docs/api.md#none) [d](#none)';
  expect(brokenLinks(links, packagePath('README.md'))).toEqual(['docs/none.md', 'docs/api.md#none', '#none']);

  const tables = [
    '| sound | b |\n| --- | --: |\n| x \\| y | |',
    '| wide | b |\n| --- | --- |\n| `x | y` | z |',
    '| no rule | b |\n| x | y |\n| x | y |',
    '| wrapped | b |\n| --- | --- |\n| x | y\nz |',
  ];
  expect(brokenTables(tables.join('\n\n'))).toEqual(['| wide | b |', '| no rule | b |', '| wrapped | b |']);

  const script = [
    '```sh',
    'trimtab search --no-verify --seed=1 \\',
    '  --opset 13 # --comment',
    'profile-device --epochs 1 | sort --reverse',
    'trimtab serch',
    '```',
  ];
  expect(await unknownWords(script.join('\n'))).toEqual([
    'search --opset',
    'profile-device --epochs',
    'serch',
  ]);
});
