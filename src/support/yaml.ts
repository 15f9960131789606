/** YAML as people write it: within limits, and with the line of whatever is wrong. */
import { createRequire } from 'node:module';
import type * as Yaml from 'yaml';
import { messageOf } from './errors.js';
import { lineAt, quoted } from './text.js';

export const MOST_DEPTH = 32;
export const TOO_DEEP = `it nests more than ${MOST_DEPTH} levels deep`;
const MOST_ALIASES = 100;

/** What a line that is no YAML may be instead. */
const STRAY_LINES: [RegExp, string][] = [
  [/^\s*(```|~~~)/, 'is a Markdown fence. Remove it'],
  [/^\s*(\/\/|\/\*)/, 'is not a comment here. Start comments with #'],
  [/^ *\t/, 'is indented with a tab. Use spaces'],
  [/^[^#]*;/, 'has a semicolon. Write one "name: value" a line, and lists as [a, b]'],
  [/^\s*[\w-]+(\s*=|:[^\s/\\]|,)/, 'is not of the form "name: value", with a colon and a space'],
  [
    /^(?!-\s|---|\.\.\.)[^\s:#{}[\]][^:]*$/,
    'is not of the form "name: value". If it is a title, start it with #',
  ],
];

/** Loaded on demand, since commands that read none should start quickly. */
function library(): typeof Yaml {
  return createRequire(import.meta.url)('yaml') as typeof Yaml;
}

/** Text from a web page has no-break spaces. Those inside a value stay, since a path may have them too. */
function withPlainSpaces(line: string): string {
  const plain = (part: string): string => part.replace(/[\u00a0\u202f]/g, ' ');
  return line.trimEnd().replace(/^(?:-\s|\s)*(?:[\w-]+\s*:\s*)?/, plain);
}

function strayLine(text: string, line: number): string | undefined {
  const content = text.split('\n')[line - 1] ?? '';
  const advice = STRAY_LINES.find(([pattern]) => pattern.test(content))?.[1];
  return advice && `line ${line}, ${quoted(content.trim())}, ${advice}`;
}

/**
 * Refuses the first token past a limit, before anything recursive or quadratic sees the text. Returns the text up
 * to its first stray token, since the library would make an error of each.
 */
function withinLimits(text: string): string {
  const { CST, Lexer, Parser } = library();
  const parser = new Parser();
  let aliases = 0;
  for (const token of new Lexer().lex(text)) {
    if ([...parser.next(token)].some(({ type }) => type === 'error')) return text.slice(0, parser.offset);
    const refuse = (cause: string): Error => new Error(`${cause} at line ${lineAt(text, parser.offset - 1)}`);
    // The document and the current value lie on the stack too.
    if (parser.stack.length > MOST_DEPTH + 2) throw refuse(TOO_DEEP);
    if (CST.tokenType(token) === 'alias' && ++aliases > MOST_ALIASES)
      throw refuse(`it has more than ${MOST_ALIASES} aliases`);
  }
  return text;
}

/** What is valid YAML, but cannot be what was meant. */
function checkNodes(document: Yaml.Document, text: string): void {
  const { isScalar, visit } = library();
  const lineOfNode = (node: Yaml.Node): number => lineAt(text, node.range![0]);
  visit(document, {
    Map(_, { items }) {
      const seen = new Set<string>();
      for (const key of items.map((item) => item.key).filter(isScalar)) {
        const name = String(key.value);
        if (seen.has(name)) throw new Error(`line ${lineOfNode(key)} sets ${quoted(name)} a second time`);
        seen.add(name);
      }
    },
    Scalar(role, node, parents) {
      if (node.type !== 'PLAIN' || typeof node.value !== 'string') return;
      const isWholeFile = parents.length === 1;
      const isStray =
        isWholeFile || node.value.endsWith(';') || (role === 'key' && node.value.startsWith('//'));
      const cause = isStray && strayLine(text, lineOfNode(node));
      if (cause) throw new Error(cause);
    },
  });
}

/** Aliases can nest what the text does not, even inside itself. */
function checkDepth(value: unknown, depth = 1): void {
  if (typeof value !== 'object' || value === null) return;
  if (depth > MOST_DEPTH) throw new Error(TOO_DEEP);
  for (const item of Object.values(value)) checkDepth(item, depth + 1);
}

const sources = new WeakMap<object, { document: Yaml.Document; text: string }>();

/** Throws the cause alone, for the caller to add the file. */
export function parseYaml(source: string): unknown {
  const text = source
    .split(/\r\n?|\n/)
    .map(withPlainSpaces)
    .join('\n');
  // The library's own check of keys takes quadratic time.
  const options = { logLevel: 'error', uniqueKeys: false, prettyErrors: false, merge: true } as const;
  const document = library().parseDocument(withinLimits(text), options);
  for (const { code, message, pos } of document.errors) {
    const line = lineAt(text, pos[0]);
    if (code === 'MULTIPLE_DOCS')
      throw new Error(strayLine(text, 1) ?? `a second document starts at line ${line}`);
    throw new Error(strayLine(text, line) ?? `${message} at line ${line}`);
  }
  checkNodes(document, text);
  let value: unknown;
  try {
    value = document.toJS({ maxAliasCount: MOST_ALIASES + 1 });
  } catch (error) {
    if (!messageOf(error).startsWith('Excessive alias')) throw error;
    throw new Error(`its aliases repeat a value more than ${MOST_ALIASES} times`, { cause: error });
  }
  checkDepth(value);
  if (typeof value === 'object' && value !== null) sources.set(value, { document, text });
  return value;
}

export function isFromYaml(value: unknown): boolean {
  return sources.has(value as object);
}

/** The line of the key or item at `path` in a result of `parseYaml`, or of the nearest one around it. */
export function lineOf(value: unknown, path: readonly PropertyKey[]): number | undefined {
  const source = sources.get(value as object);
  if (!source) return undefined;
  const { isMap, isNode, isScalar, isSeq } = library();
  let node: unknown = source.document.contents;
  let offset: number | undefined;
  for (const step of path) {
    const pair =
      isMap(node) && node.items.find(({ key }) => isScalar(key) && String(key.value) === String(step));
    node = pair ? pair.value : isSeq(node) ? node.items[Number(step)] : undefined;
    const start = pair ? pair.key : node;
    if (isNode(start)) offset = start.range![0];
  }
  return offset === undefined ? undefined : lineAt(source.text, offset);
}
