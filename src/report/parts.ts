/** What pages are built from. The sheets in `page/report/` style these. */
import type { Device } from '../runtime/device.js';
import { clamp } from '../support/numbers.js';
import { html, type Content, type Markup } from './html.js';
import { counted } from './words.js';

export interface Section {
  id: string;
  title: string;
  body: Content;
}

export type Tone = 'good' | 'bad' | 'unsure' | 'plain';

const SIGNS: Record<Tone, string> = { good: '✓', bad: '✕', unsure: '!', plain: 'i' };

export function verdict(tone: Tone, headline: string, reason: Content): Markup {
  return html`<div class="verdict ${tone}">
    <span class="sign" aria-hidden="true">${SIGNS[tone]}</span>
    <div>
      <strong>${headline}</strong>
      <p>${reason}</p>
    </div>
  </div>`;
}

export function caution(text: Content): Markup {
  return html`<p class="caution">${text}</p>`;
}

export function remark(text: Content): Markup {
  return html`<p class="remark">${text}</p>`;
}

export function heading(text: Content): Markup {
  return html`<h3>${text}</h3>`;
}

export function code(text: string): Markup {
  return html`<code>${text}</code>`;
}

export function tiles(items: ([label: string, value: string, note?: Content] | false)[]): Markup {
  return html`<dl class="tiles">
    ${items.map(
      (item) =>
        item &&
        html`<div>
          <dt>${item[0]}</dt>
          <dd class="value">${item[1]}</dd>
          <dd>${item[2]}</dd>
        </div>`,
    )}
  </dl>`;
}

/** Those without a value are left out. */
export function facts(items: [label: string, value: Content][]): Markup {
  return html`<dl class="facts">
    ${items.map(
      ([label, value]) =>
        (value || value === 0) &&
        html`<div>
          <dt>${label}</dt>
          <dd>${value}</dd>
        </div>`,
    )}
  </dl>`;
}

function percent(share: number): string {
  return `${(100 * clamp(share || 0, 0, 1)).toFixed(1)}%`;
}

/** A bar beside a number in a table. `rest` draws what it leaves of the whole, and `mark` a line across it. */
export function bar(share: number, { color = 'c0', rest = false, mark = NaN } = {}): Markup {
  return html`<span class="bar${rest && ' rest'}" aria-hidden="true"
    ><i style="width:${percent(share)};background:var(--${color})"></i
    >${mark >= 0 && html`<b style="left:${percent(mark)}"></b>`}</span
  >`;
}

/** A column holds numbers unless it says otherwise. The first one names the rows. */
export type Column = string | { title: string; holds: 'text' | 'bars' };

export const BARS: Column = { title: '', holds: 'bars' };

export function textColumn(title: string): Column {
  return { title, holds: 'text' };
}

export function table(columns: Column[], rows: Content[][]): Markup {
  const kinds = columns.map((column) => typeof column !== 'string' && html` class="${column.holds}"`);
  const titles = columns.map((column) => (typeof column === 'string' ? column : column.title));
  const rowOf = ([name, ...cells]: Content[]): Markup =>
    html`<tr>
      <th scope="row">${name}</th>
      ${cells.map((cell, at) => html`<td${kinds[at + 1]}>${cell}</td>`)}
    </tr>`;
  return html`<table class="${columns.length > 3 && 'wide'}">
    <thead>
      <tr>
        ${titles.map((title, at) => html`<th scope="col" ${kinds[at]}>${title}</th>`)}
      </tr>
    </thead>
    <tbody>
      ${rows.map(rowOf)}
    </tbody>
  </table>`;
}

export function folded(summary: string, content: Content): Markup {
  return html`<details>
    <summary>${summary}</summary>
    ${content}
  </details>`;
}

/** Side by side where there is room. */
export function beside(items: Content[], size: 'large' | 'small' = 'large'): Markup {
  return html`<div class="beside ${size}">${items}</div>`;
}

export function adapterCaution(
  device: Partial<Pick<Device, 'softwareAdapter'>> | undefined,
  profile: string,
): Content {
  return (
    device?.softwareAdapter &&
    caution(
      `${profile} ran on a software adapter, which emulates a GPU on the CPU. Its times say nothing of a real GPU.`,
    )
  );
}

export function fallbackCaution(count: number, noun: string): Content {
  return (
    count > 0 &&
    caution(
      `The accelerator left ${counted(count, noun)} to the CPU, wholly or in part. The tables mark which.`,
    )
  );
}

export function fallbackRemark(ops: string[] | undefined): string | undefined {
  return ops && `on the CPU: ${ops.join(', ')}`;
}
