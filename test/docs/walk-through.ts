/** Follows a section of docs/walk-throughs.md in a shell, with the commands that the page itself shows. */
import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { packagePath } from '../../src/support/files.js';
import { hastyProfile } from '../helpers/files.js';

const PAGE = readFileSync(packagePath('docs/walk-throughs.md'), 'utf8').replaceAll('\r\n', '\n');

/** A time that is over its budget, status 3, fails no test. `npm install` links packages that are here already. */
const PRELUDE = `
set -euo pipefail
trimtab() {
  local small="SMALL_$1"
  [[ " $* " == *" --profile "* ]] || set -- "$@" --profile "$PROFILE"
  node "$TRIMTAB" "$@" \${!small:-} || { local status=$?; [ $status = 3 ] || return $status; }
}
npm() {
  [ "$1" = install ]
  for name in "\${@:2}"; do case $name in -* | .) ;; *) [ -d "$PACKAGES/$name" ] ;; esac; done
  ln -s "$PACKAGES" node_modules
}
`;

/** The cut of a tiny model cannot go by the clock, so a run's share of time becomes one of MACs. Timings are brief. */
function quickened(script: string) {
  return script
    .replace(/^(trimtab (?:prune|search) .*--budget \d+%)/gm, '$1macs')
    .replace(/--profile (\w+)/g, (_, provider) => `--profile "${hastyProfile(provider)}"`);
}

/**
 * Writes the section's programs into `cwd`, and returns a function for each of its blocks of commands. `small` has
 * further flags for each command.
 */
export function stepsOf(title: string, { cwd, small = {}, packages = packagePath('node_modules') }) {
  const section = PAGE.split(/^## /m).find((each) => each.startsWith(`${title}\n`));
  for (const [, code, name] of section.matchAll(/^```js\n(\/\/ (\S+)\n.*?)^```$/gms))
    writeFileSync(join(cwd, name), code);
  const env = {
    ...process.env,
    ...Object.fromEntries(Object.entries(small).map(([command, flags]) => [`SMALL_${command}`, flags])),
    TRIMTAB: packagePath('dist/cli/trimtab.js'),
    PROFILE: hastyProfile(),
    PACKAGES: packages,
  };
  return [...section.matchAll(/^```sh\n(.*?)^```$/gms)].map(
    ([, script]) =>
      (expected = 0) =>
        new Promise<string>((resolve, reject) => {
          execFile('bash', ['-c', PRELUDE + quickened(script)], { cwd, env }, (error, stdout, stderr) => {
            const status = error ? (error.signal ?? error.code) : 0;
            if (status === expected) resolve(stdout);
            else reject(new Error(`${script}ended with ${status}, not ${expected}:\n${stdout}${stderr}`));
          });
        }),
  );
}
