/** The frame of a report: one file, which holds all that it needs and is forbidden to fetch anything. */
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { packagePath } from '../support/files.js';
import { html, Markup, type Content } from './html.js';
import type { Section } from './parts.js';

/** Every page starts with this, by which a later one knows that it may replace it. */
export const PAGE_START = '<!doctype html>\n<!-- A Trimtab report -->\n';

const STYLE_SHEETS = ['colors', 'text', 'figures'];

export interface Page {
  /** What the page is of, such as "Search". */
  kind: string;
  name: string;
  summary: Content;
  sections: (Section | undefined)[];
}

/** With the line ends that a browser will see, since the policy names scripts by their hashes. */
function read(path: string): string {
  return readFileSync(path, 'utf8').replace(/\r\n?/g, '\n');
}

function chartLibrary(): string {
  const folder = dirname(createRequire(import.meta.url).resolve('chart.js'));
  const script = read(join(folder, 'chart.umd.min.js')).replace(/^\/\/# sourceMappingURL=.*$/m, '');
  return `/*\n${read(join(folder, '../LICENSE.md'))}*/\n${script}`;
}

function policyFor(scripts: string[]): string {
  const hashes = scripts.map((script) => `'sha256-${createHash('sha256').update(script).digest('base64')}'`);
  return `default-src 'none'; script-src ${hashes.join(' ')}; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'`;
}

export function renderPage({ kind, name, summary, sections: all }: Page): string {
  const sections = all.filter((section) => section !== undefined);
  const [library, drawing] = [chartLibrary(), read(packagePath('dist/report/draw.js'))];
  const sheets = STYLE_SHEETS.map((sheet) => read(packagePath(`page/report/${sheet}.css`)));
  const style = new Markup(`<style>${sheets.join('')}</style>`);
  const scripts = new Markup(`<script>${library}</script>\n<script type="module">${drawing}</script>`);
  const page = html`<html lang="en">
    <head>
      <meta charset="utf-8" />
      <meta http-equiv="Content-Security-Policy" content="${policyFor([library, drawing])}" />
      <meta name="viewport" content="width=device-width, initial-scale=1" />
      <title>${name} · Trimtab ${kind.toLowerCase()}</title>
      <link rel="icon" href="data:," />
      ${style}
    </head>
    <body>
      <header>
        <p class="kind">Trimtab · ${kind}</p>
        <h1>${name}</h1>
        <p>${summary}</p>
        <nav>${sections.slice(1).map(({ id, title }) => html`<a href="#${id}">${title}</a>`)}</nav>
      </header>
      <main>
        <noscript
          ><p class="caution">
            Charts need JavaScript. Their figures are in the tables below them.
          </p></noscript
        >
        ${sections.map(
          ({ id, title, body }) =>
            html`<section id="${id}">
              <h2>${title}</h2>
              ${body}
            </section>`,
        )}
      </main>
      ${scripts}
    </body>
  </html>`;
  return `${PAGE_START}${page.source}\n`;
}
