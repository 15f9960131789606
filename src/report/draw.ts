/** Runs in the page, after Chart.js. Its compiled form is inlined, so it can import only types. */
import type { Chart as ChartClass, ChartDataset, ScaleOptions, TooltipItem } from 'chart.js';
import type { Axis, Plot, Series } from './figure.js';

declare const Chart: typeof ChartClass;

type Point = Series['points'][number];
type Dataset = ChartDataset<'line' | 'bar', Point[]>;

const root = document.documentElement;

function color(name: string): string {
  return getComputedStyle(root).getPropertyValue(`--${name}`).trim();
}

function written(value: number): string {
  return value.toLocaleString('en', { maximumSignificantDigits: 4 });
}

function datasetOf({ name, mark, points, color: variable }: Series, index: number): Dataset {
  const ink = color(variable);
  const shared = { label: name, data: points, borderColor: ink, backgroundColor: ink, order: -index };
  if (mark === 'bars')
    return {
      ...shared,
      type: 'bar',
      grouped: false,
      barPercentage: 0.85,
      categoryPercentage: 1,
      maxBarThickness: 40,
    };
  const isPoints = mark === 'dots' || mark === 'rings' || points.length === 1;
  return {
    ...shared,
    type: 'line',
    showLine: !isPoints,
    stepped: mark === 'steps' && 'middle',
    borderWidth: mark === 'line' ? 2.5 : mark === 'thin' ? 1 : 1.4,
    borderDash: mark === 'guide' ? [5, 4] : [],
    borderJoinStyle: 'round',
    backgroundColor: mark === 'rings' ? 'transparent' : ink,
    pointRadius: isPoints ? 3.5 : 0,
    pointHitRadius: mark === 'guide' ? 0 : 8,
    clip: isPoints ? 8 : 2,
  };
}

function isRound(value: number, decades: number): boolean {
  const [first] = value.toExponential(3).split('e');
  return (decades > 2.5 ? [1] : decades > 0.8 ? [1, 2, 5] : [1, 1.5, 2, 3, 4, 5, 6, 8]).includes(
    Number(first),
  );
}

function scaleOf(
  { title, min, max, isLog, isWhole, step }: Axis,
  hasGrid: boolean,
): ScaleOptions<'linear' | 'logarithmic'> {
  return {
    type: isLog ? 'logarithmic' : 'linear',
    min,
    max,
    offset: false,
    title: { display: true, text: title },
    grid: { display: hasGrid, offset: false, color: color('grid'), drawTicks: false },
    border: { display: !hasGrid, color: color('rule') },
    afterBuildTicks(scale) {
      const decades = Math.log10(scale.max / scale.min);
      if (isLog) scale.ticks = scale.ticks.filter(({ value }) => isRound(value, decades));
      if (isWhole) scale.ticks = scale.ticks.filter(({ value }) => Number.isInteger(value));
    },
    ticks: {
      padding: 6,
      maxRotation: 0,
      includeBounds: false,
      ...(isLog ? {} : step ? { stepSize: step } : { maxTicksLimit: hasGrid ? 7 : 11 }),
      ...(isWhole && { precision: 0 }),
      callback: (value) => written(Number(value)),
    },
  };
}

/** A tooltip neither wraps nor leaves its canvas. */
function wrapped(text: string): string[] {
  return text.match(/\S.{0,34}(?=\s|$)|\S{35}/g) ?? [];
}

function draw(canvas: HTMLCanvasElement): void {
  const { x, y, series } = JSON.parse(canvas.dataset.plot!) as Plot;
  const pointOf = ({ raw }: TooltipItem<'line' | 'bar'>): Point => raw as Point;
  Chart.getChart(canvas)?.destroy();
  new Chart<'line' | 'bar', Point[]>(canvas, {
    type: 'line',
    data: { datasets: series.map(datasetOf) },
    options: {
      animation: false,
      maintainAspectRatio: false,
      // Sharp on paper too.
      devicePixelRatio: Math.max(2, devicePixelRatio),
      interaction: { mode: 'nearest', intersect: false, axis: series[0]?.mark === 'bars' ? 'x' : 'xy' },
      scales: { x: scaleOf(x, false), y: scaleOf(y, true) },
      plugins: {
        legend: { display: false },
        tooltip: {
          displayColors: false,
          filter: (_, index) => index === 0,
          callbacks: {
            title: (items) => items.flatMap((item) => wrapped(pointOf(item).label ?? item.dataset.label!)),
            label: (item) => [
              `${x.title}: ${written(pointOf(item).x)}`,
              `${y.title}: ${written(pointOf(item).y)}`,
            ],
          },
        },
      },
    },
  });
}

function drawAll(): void {
  Chart.defaults.color = color('muted');
  Chart.defaults.font.family = getComputedStyle(document.body).fontFamily;
  Chart.defaults.font.size = 11;
  document.querySelectorAll('canvas').forEach(draw);
}

/** No script runs while a page is laid out for paper, so it takes paper's width and colours just before. */
function setPaper(isPaper: boolean): void {
  root.classList.toggle('paper', isPaper);
  drawAll();
}

drawAll();
matchMedia('(prefers-color-scheme: dark)').addEventListener('change', drawAll);
addEventListener('beforeprint', () => setPaper(true));
addEventListener('afterprint', () => setPaper(false));
