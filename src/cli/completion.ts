/** Shell completion. Each shell's script asks `trimtab __complete`, and offers file names where that has no answer. */
import { readdirSync } from 'node:fs';
import type { z } from 'zod';
import { kebabCase, traitsOf } from '../options/options.js';
import { COMMANDS, nameOf } from './commands.js';
import { fieldsOf } from './flags.js';

export const SCRIPTS = {
  bash: `_trimtab() {
  local IFS=$'\\n'
  COMPREPLY=($(trimtab __complete "\${COMP_WORDS[@]:0:COMP_CWORD+1}" 2>/dev/null))
}
complete -o default -F _trimtab trimtab profile-device`,
  zsh: `#compdef trimtab profile-device
_trimtab() {
  local -a found
  found=(\${(f)"$(trimtab __complete "\${(@)words[1,CURRENT]}" 2>/dev/null)"})
  if (( $#found )); then compadd -a found; else _files; fi
}
compdef _trimtab trimtab profile-device`,
  fish: `function __trimtab
  set -l word (commandline -ct)
  trimtab __complete (commandline -opc) "$word" 2>/dev/null
end
complete -c trimtab -a '(__trimtab)'
complete -c profile-device -a '(__trimtab)'`,
};

export const SHELLS = Object.keys(SCRIPTS) as (keyof typeof SCRIPTS)[];

async function candidates([name, ...before]: string[], word: string): Promise<readonly string[]> {
  if (name === undefined)
    return word.startsWith('-') ? ['--help', '--version'] : [...COMMANDS.map(nameOf), 'completion'];
  if (name === 'completion') return SHELLS;
  const command = COMMANDS.find((each) => nameOf(each) === name);
  if (!command) return [];
  const { schema } = await command.load();
  const fields = fieldsOf(schema);
  const flags = fields.filter(([, { positional }]) => !positional);
  if (word.startsWith('-')) {
    const names = flags.map(([key, field]) => `--${field.default === true ? 'no-' : ''}${kebabCase(key)}`);
    return [...names, '--help'];
  }
  // Bash cuts "--flag=value" into three words.
  const previous = before.findLast((each) => each !== '=');
  const [key, field] =
    flags.find(([key, { type }]) => type !== 'boolean' && previous === `--${kebabCase(key)}`) ??
    fields.find(([, { positional }]) => positional) ??
    [];
  const listed = field?.enum ?? field?.items?.enum;
  if (listed) return listed;
  const names = [
    ...(traitsOf(schema.shape[key ?? ''] as z.ZodType | undefined).builtIn ?? []),
    ...(name === 'profile-device' && key === 'space' ? ['common'] : []),
  ];
  // A shell offers files only where there is no answer, so names must not hide the user's own.
  return word && names.some((each) => each.startsWith(word)) ? [...names, ...readdirSync('.')] : names;
}

/** `words` is the command line up to the cursor, from the name of the bin on. */
export async function complete([bin = '', ...words]: string[]): Promise<string[]> {
  const last = words.pop() ?? '';
  // Zsh and fish keep "--flag=value" as one word, and bash ends on "=" itself before a value is begun.
  const [, flag, value] = /^(--[^=]+)=(.*)$/.exec(last) ?? [];
  const word = flag ? value : last === '=' ? '' : last;
  if (flag) words.push(flag);
  const all = await candidates(
    /profile-device[^/\\]*$/.test(bin) ? ['profile-device', ...words] : words,
    word,
  );
  return all.filter((each) => each.startsWith(word)).map((each) => (flag ? `${flag}=${each}` : each));
}
