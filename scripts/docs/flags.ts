/** The reference of flags, from the schemas that `--help` is made of too. */
import { COMMANDS, nameOf, type Command } from '../../src/cli/commands.js';
import { fieldsOf } from '../../src/cli/flags.js';
import { kebabCase } from '../../src/options/options.js';

export const FLAGS_PAGE = 'docs/flags.md';
export const REGENERATE = 'npm run docs:flags';

type Field = ReturnType<typeof fieldsOf>[number];

/** Descriptions are plain text, in which Markdown would find emphasis, links and tags. */
function escaped(text: string): string {
  return text.replace(/[\\`*_<[\]~]/g, '\\$&');
}

function itemOf([name, field]: Field): string {
  const isSwitch = field.type === 'boolean';
  const negation = isSwitch && field.default === true ? `, \`--no-${kebabCase(name)}\`` : '';
  const label = field.positional
    ? `\`${name.toUpperCase()}\``
    : `\`--${kebabCase(name)}${isSwitch ? '' : ' VALUE'}\`${negation}`;
  const [, text, stated] = /^(.*?)(?: \[default: (.*)\])?$/s.exec(field.description)!;
  const usual = stated ?? (isSwitch ? undefined : field.default);
  const values = field.enum ?? field.items?.enum;
  const sentences = [
    escaped(text),
    values && `Values: ${values.map((value) => `\`${value}\``).join(', ')}`,
    usual !== undefined && `Default: ${escaped(String(usual))}`,
  ];
  return `- ${label}: ${sentences.filter(Boolean).join('. ')}.`;
}

function sectionOf(command: Command, items: string[]): string[] {
  const examples = ['```sh', ...command.examples, '```'];
  return [`## ${nameOf(command)}`, `${escaped(command.summary)}.`, examples.join('\n'), items.join('\n')];
}

export async function flagsPage(): Promise<string> {
  const items = await Promise.all(
    COMMANDS.map(async (command) => fieldsOf((await command.load()).schema).map(itemOf)),
  );
  const shared = items[0].filter((item) => items.every((own) => own.includes(item)));
  const blocks = [
    `<!-- Generated from the schemas by "${REGENERATE}". Do not edit. -->`,
    '# Commands and flags',
    COMMANDS.map(nameOf)
      .map((name) => `[${name}](#${name})`)
      .join(' · '),
    '`trimtab COMMAND --help` prints the same. Every command takes these flags:',
    shared.join('\n'),
    ...COMMANDS.flatMap((command, at) =>
      sectionOf(
        command,
        items[at].filter((item) => !shared.includes(item)),
      ),
    ),
  ];
  return `${blocks.join('\n\n')}\n`;
}
