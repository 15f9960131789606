/** A chart as data, which `draw.ts` hands to Chart.js in the browser, and the same figures as text. */
import { roundTo } from '../support/numbers.js';
import { html, type Content, type Markup } from './html.js';
import { folded, table } from './parts.js';
import { digits } from './words.js';

export interface Axis {
  /** With its unit. */
  title: string;
  min?: number;
  max?: number;
  isLog?: boolean;
  /** Ticks stand on whole numbers, or on multiples of `step`. */
  isWhole?: boolean;
  step?: number;
}

export interface Series {
  name: string;
  /** A guide is a dashed line to compare with, such as a budget. */
  mark: 'line' | 'thin' | 'steps' | 'guide' | 'dots' | 'rings' | 'bars';
  /** A variable of the style sheet. */
  color: string;
  points: { x: number; y: number; label?: string }[];
}

export interface Plot {
  x: Axis;
  y: Axis;
  series: Series[];
}

type Key = Pick<Series, 'name' | 'mark' | 'color'>;

export const COLORS = 8;

export function colorOf(index: number): string {
  return `c${index % COLORS}`;
}

export function legend(keys: Key[]): Markup {
  const named = new Map(keys.map((key) => [key.name, key]));
  return html`<ul class="legend">
    ${[...named.values()].map(({ name, mark, color }) => html`<li><i class="${mark}" style="color:var(--${color})"></i>${name}</li>`)}
  </ul>`;
}

/** A row for each x, and a column for each series. */
function tableOf({ x, y, series }: Plot): Markup {
  const shown = series.filter(({ mark }) => mark !== 'guide');
  const values = shown.map(({ points }) => new Map(points.map((point) => [point.x, point.y])));
  const places = [...new Set(values.flatMap((each) => [...each.keys()]))].sort((a, b) => a - b);
  return html`<p class="remark">${y.title}</p>
    ${table(
      [x.title, ...shown.map(({ name }) => name)],
      places.map((at) => [roundTo(at, 4), ...values.map((each) => each.has(at) && digits(each.get(at)!, 4))]),
    )}`;
}

export function asText(content: Content): Markup {
  return folded('As a table', content);
}

interface Figure extends Plot {
  title: Content;
  /** What a screen reader says, where the title is not plain text. */
  label?: string;
  note?: Content;
  /** By default, one for each series if there are several. */
  keys?: Key[];
  /** By default, a table of the points. False where a table nearby has them. */
  text?: Content;
}

export function figure({ title, label, note, keys, text, x, y, series: all }: Figure): Markup {
  const series = all.filter(({ points }) => points.length > 0);
  const plot = { x, y, series };
  const shown = keys ?? (series.length > 1 ? series : []);
  const data = JSON.stringify(plot, (_, value: unknown) =>
    typeof value === 'number' ? roundTo(value, 6) : value,
  );
  return html`<figure>
    <figcaption><strong>${title}</strong>${note && html`<span>${note}</span>`}</figcaption>
    <div class="plot">
      <canvas
        role="img"
        aria-label="${label ?? title}: ${y.title} by ${x.title}"
        data-plot="${data}"
      ></canvas>
    </div>
    <div>${shown.length > 0 && legend(shown)}${text ?? asText(tableOf(plot))}</div>
  </figure>`;
}
