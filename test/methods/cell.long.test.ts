/** Searches of the cell space, against a device whose true times are known. */
import { readFileSync, writeFileSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { showRun } from '../../src/cli/show-run.js';
import { readArchitecture } from '../../src/graph/architecture.js';
import { deriveGraph } from '../../src/graph/derive.js';
import { initialWeights } from '../../src/graph/weights.js';
import { estimate, search } from '../../src/index.js';
import { readTable, writeTable } from '../../src/latency/table.js';
import { exportOnnx } from '../../src/onnx/write.js';
import { costAt, fullWidths, latencyCost, pathCosts } from '../../src/search/cost.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { CELL_PROBLEM, unusualAssignment } from '../helpers/cells.js';
import { scratch, stripesFolder } from '../helpers/files.js';
import { simulatedTable, trueMs } from '../helpers/simulated-device.js';

const QUICK = { space: 'pdas-cell', data: stripesFolder(), searchEpochs: 2, batchSize: 16, threads: 1 };
const table = scratch('table.json');

beforeAll(async () => writeTable(table, await simulatedTable([buildSpace(QUICK.space, CELL_PROBLEM)])));

test('a search of cells learns, keeps its budget, and shows its nodes', async () => {
  const result = await search({ ...QUICK, table, budget: '35%', epochs: 3, out: scratch('run') });
  const { targets, files, metrics, choices } = result;
  const share = trueMs(readArchitecture(files.architecture).graph) / targets[0].budgetMs;
  expect(share).toBeLessThan(1);
  expect(share).toBeGreaterThan(0.8);
  expect(metrics.testAccuracy).toBeGreaterThan(0.8);

  const [left, right] = ['left', 'right'].map(
    (side) => `${choices[`reduction/node5/${side}/op`]}(${choices[`reduction/node5/${side}/input`]})`,
  );
  expect(showRun(result)).toContain(`node5 = ${left} + ${right}, to the output`);
  expect(readFileSync(files.report, 'utf8')).toContain(`${left} + ${right}`);
});

test('the price of an architecture is the estimate of its export, or above it where two sums are equal', async () => {
  const space = buildSpace(QUICK.space, CELL_PROBLEM);
  const cost = latencyCost(space, readTable(table), false);
  const costs = pathCosts(space, cost, (term) => term.at(fullWidths(space)));
  const random = new Random('exports');
  const drawn = range(16).map(() => {
    const assignment = unusualAssignment(space, random);
    const [graph, model] = [deriveGraph(space, assignment), scratch('model.onnx')];
    writeFileSync(model, exportOnnx({ graph, weights: initialWeights(graph, 0) }));
    const sums = graph.nodes.filter(({ op }) => op === 'Add').map(({ inputs }) => inputs.join());
    return {
      model,
      price: costAt(costs, Object.values(assignment)),
      repeats: new Set(sums).size < sums.length,
    };
  });
  const estimates = await estimate({ models: drawn.map(({ model }) => model), table });
  drawn.forEach(({ price, repeats }, index) => {
    if (repeats) expect(estimates[index].latencyMs).toBeLessThan(price);
    else expect(estimates[index].latencyMs).toBeCloseTo(price, 10);
  });
  expect(drawn.filter(({ repeats }) => !repeats).length).toBeGreaterThan(5);
});

test('uniform narrows the plain cell to a budget of MACs', async () => {
  const { choices, limits, macs } = await search({
    ...QUICK,
    table,
    strategy: 'uniform',
    budget: '200kmacs',
    epochs: 0,
    out: scratch('run'),
  });
  expect([choices['normal/node3/left/op'], choices['normal/node3/right/input']]).toEqual([
    'separable3',
    'node2',
  ]);
  expect(limits[0].met).toBe(true);
  expect(macs).toBeGreaterThan(170_000);
});
