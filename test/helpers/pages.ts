/** Opens reports in Chromium. */
import { readFileSync, writeFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { chromium } from 'playwright-core';
import { afterAll, expect } from 'vitest';
import { report } from '../../src/commands/report.js';
import { scratch } from './files.js';
import { need } from './tools.js';

export const HOSTILE = `</script><img src=x onerror="window.ran=1">"'&amp;<!--${'W'.repeat(60)}`;

let browser, page;
afterAll(() => browser?.close());

export function readJsonFile(file: string) {
  return JSON.parse(readFileSync(file, 'utf8'));
}

export function editJson(file: string, edit) {
  const value = readJsonFile(file);
  edit(value);
  writeFileSync(file, JSON.stringify(value));
}

/** What Chart.js holds, and whether it put each point inside the axes. */
function chartsOf() {
  return page.$$eval('figure', (figures) =>
    figures.map((figure) => {
      const chart = window.Chart.getChart(figure.querySelector('canvas'));
      const { x, y } = chart.scales;
      const isInside = (point) =>
        [
          [point.x, x],
          [point.y, y],
        ].every(([value, { min, max }]) => value >= min && value <= max);
      return {
        title: figure.querySelector('strong').textContent,
        note: figure.querySelector('figcaption span')?.textContent,
        axes: [x, y].map(({ options }) => options.title.text),
        series: Object.fromEntries(chart.data.datasets.map(({ label, data }) => [label, data])),
        isDrawn:
          chart.chartArea.width > 60 &&
          chart.data.datasets.every(({ data }) => data.length > 0 && data.every(isInside)),
      };
    }),
  );
}

/** With every table unfolded, at the width of a small phone. It checks what must hold for every page. */
export async function openReport(source: string, skip) {
  const executablePath = need('Chromium', skip);
  browser ??= await chromium.launch({ executablePath, args: ['--disable-gpu'] });
  page ??= await browser.newPage({ viewport: { width: 360, height: 740 } });
  const url = pathToFileURL((await report({ source, out: scratch('page.html') })).report).href;
  for (const event of ['console', 'pageerror', 'request']) page.removeAllListeners(event);
  const [complaints, requests] = [[], []];
  page.on('console', (message) => complaints.push(message.text()));
  page.on('pageerror', (error) => complaints.push(error.message));
  page.on('request', (request) => requests.push(request.url()));
  await page.goto(url);
  await page.$$eval('details', (all) => all.forEach((each) => (each.open = true)));
  const [charts, text] = [await chartsOf(), await page.innerText('body')];
  expect({ complaints, requests }).toEqual({ complaints: [], requests: [url] });
  expect(
    await page.evaluate(() => [
      document.documentElement.scrollWidth,
      document.scripts.length,
      // Any picture but a thumbnail that has loaded is a name that became a tag.
      [...document.images].filter((image) => !image.closest('.example') || !image.naturalWidth).length,
    ]),
  ).toEqual([360, 2, 0]);
  expect(charts.filter(({ isDrawn }) => !isDrawn)).toEqual([]);
  expect(text).not.toMatch(/(?<!Is)NaN|undefined|Infinity|∞|\bnull\b|\[object/);
  return {
    page,
    text,
    charts,
    chart: (title) => charts.find((each) => each.title === title),
    verdict: await page.innerText('.verdict strong'),
    /** The cells of the first table in `selector`, without its bars. */
    rows: (selector) =>
      page.$eval(`${selector} table`, (table) =>
        [...table.tBodies[0].rows].map((row) =>
          [...row.querySelectorAll('th, td:not(.bars)')].map((cell) => cell.textContent.trim()),
        ),
      ),
  };
}

/** Charts keep six digits. */
export function near(values: number[]) {
  return values.map((value) =>
    expect.toSatisfy((shown) => Math.abs(shown - value) <= 1e-5 * Math.abs(value), `near ${value}`),
  );
}

export const ys = (points) => points.map(({ y }) => y);
export const numberOf = (text: string) => Number(text.replaceAll(',', ''));
