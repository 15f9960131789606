/** A space that is searched in a moment, on the images of `stripesFolder`, against a simulated device. */
import { search } from '../../src/index.js';
import { widthSurvey } from '../../src/latency/surveys.js';
import { writeTable } from '../../src/latency/table.js';
import { loadSpace } from '../../src/spaces/load.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { saved, scratch, stripesFolder } from './files.js';
import { DEVICES, simulatedTable, simulatedTarget } from './simulated-device.js';

export function spaceFile(fields) {
  const space = { format: 'trimtab-space', version: 1, name: 'small', stem: { channels: 8, stride: 1 } };
  return saved('space.json', JSON.stringify({ ...space, ...fields }));
}

export async function tableOf(file, { widths = true } = {}) {
  const [space, problem, path] = [
    await loadSpace(file),
    { input: [1, 8, 8], classes: 3 },
    scratch('table.json'),
  ];
  const surveys = widths ? [widthSurvey(space, problem, 1)] : [];
  const target = simulatedTarget(undefined, DEVICES.plain);
  writeTable(path, await simulatedTable([buildSpace(space, problem)], target, { surveys }));
  return path;
}

const space = spaceFile({
  candidates: [{ type: 'mbconv', kernel: [3, 5], expansion: 2 }, 'skip'],
  stages: [{ channels: 8, blocks: 2 }],
});

/** An epoch has 4 steps, and the first 2 of the 8 are the warm-up. */
export const SMALL = {
  space,
  table: await tableOf(space),
  data: stripesFolder({ train: 72, test: 8 }),
  budget: '70%',
  widthStep: 4,
  searchEpochs: 2,
  warmup: 0.25,
  epochs: 0,
  batchSize: 16,
  backend: 'builtin',
  threads: 1,
};

/** The result of a command, with the events that it sent. */
export async function observed(command, options) {
  const events = [];
  const result = await command(
    { out: scratch('run'), ...options },
    { onProgress: (event) => events.push(event) },
  );
  const said = (kind) => events.filter(({ type }) => type === kind).map(({ message }) => message);
  return { ...result, events, notes: said('note'), warnings: said('warning') };
}

export const searchSmall = (options) => observed(search, { ...SMALL, ...options });

/** Hooks that abort a run once it has taken this many steps. */
export function abortAfterSteps(count) {
  const controller = new AbortController();
  return {
    signal: controller.signal,
    onProgress: ({ detail }) =>
      detail?.startsWith('epoch') && --count === 0 && controller.abort(new Error('enough')),
  };
}
