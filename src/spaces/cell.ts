/**
 * Stacks of a normal and a reduction cell whose connections and operations are learned: the space of PDAS (section
 * 4.1), and the same with the seven operations of ProxylessNAS (App. A).
 */
import type { GraphBuilder, Value } from '../graph/builder.js';
import type { Decision, Graph } from '../graph/ir.js';
import { InputError } from '../support/errors.js';
import { range } from '../support/numbers.js';
import { classifier, convNorm, reduction, scaleOf, unchanged, type Problem, type Widen } from './blocks.js';

/** A value, and its ReLU for the convolutions that read it to share. Each runs only if it is read. */
interface Source {
  plain: Value;
  rectified: Value;
}

type Operation = (b: GraphBuilder, x: Source, stride: number, widen: Widen) => Value;

function separable(kernel: number, dilation = 1): Operation {
  return (b, { rectified }, stride, widen) => {
    const layer = (name: string, x: Value, channels: number, step: number): Value => {
      const [, groups] = x.shape;
      const filtered = b.scope(`${name}/depthwise`, () =>
        b.conv(x, { channels: groups, kernel, stride: step, groups, dilation }),
      );
      return convNorm(b, name, filtered, { channels });
    };
    const [, channels] = rectified.shape;
    const first = layer('first', rectified, widen(channels, true), stride);
    return layer('second', b.op('Relu', [first], {}), channels, 1);
  };
}

function pooling(op: 'MaxPool' | 'AveragePool'): Operation {
  return (b, { plain }, stride) => b.pool(op, plain, 3, stride);
}

const OPERATIONS = {
  identity: (b, { plain, rectified }, stride) =>
    stride === 1 ? plain : convNorm(b, 'halve', rectified, { channels: plain.shape[1], stride }),
  separable3: separable(3),
  separable5: separable(5),
  separable7: separable(7),
  dilated3: separable(3, 2),
  average3: pooling('AveragePool'),
  max3: pooling('MaxPool'),
} satisfies Record<string, Operation>;

type OperationName = keyof typeof OPERATIONS;

export const CELL_OPERATIONS = Object.keys(OPERATIONS) as OperationName[];
export const PDAS_OPERATIONS: OperationName[] = ['identity', 'separable3', 'separable5', 'average3', 'max3'];

type Kind = 'normal' | 'reduction';

/** The cell before the last, and the last. */
const INPUTS = ['earlier', 'previous'];
const SIDES = ['left', 'right'];

export interface Stack {
  nodes: number;
  cells: Kind[];
  /** Of the first cell. Each reduction cell doubles them. */
  channels: number;
  /** How often the stem's map is halved again before the first cell. */
  halvings: number;
  head: number;
}

const stages = (normals: number): Kind[] =>
  range(3).flatMap((stage): Kind[] => [
    ...(stage > 0 ? ['reduction' as const] : []),
    ...range(normals).map(() => 'normal' as const),
  ]);

const STACKS: Record<ReturnType<typeof scaleOf>, Stack> = {
  small: { nodes: 5, cells: ['normal', 'reduction', 'normal'], channels: 16, halvings: 0, head: 128 },
  medium: { nodes: 5, cells: stages(1), channels: 16, halvings: 1, head: 256 },
  large: { nodes: 5, cells: stages(2), channels: 32, halvings: 2, head: 1024 },
};

const nodeName = (node: number): string => `node${node + 1}`;
/** What a node can read. */
const sourceNames = (node: number): string[] => [...INPUTS, ...range(node).map(nodeName)];
const decisionName = (kind: Kind, node: number, side: string, part: 'input' | 'op'): string =>
  `${kind}/${nodeName(node)}/${side}/${part}`;
const looseName = (kind: Kind, node: number): string => `${kind}/${nodeName(node)}/loose`;

function declare(b: GraphBuilder, kind: Kind, nodes: number, operations: OperationName[]): void {
  for (const node of range(nodes)) {
    for (const side of SIDES) {
      b.decision(decisionName(kind, node, side, 'input'), sourceNames(node));
      b.decision(decisionName(kind, node, side, 'op'), operations);
    }
  }
  b.wire(
    range(nodes - 1).map((node) => ({
      name: looseName(kind, node),
      unless: range(nodes)
        .slice(node + 1)
        .flatMap((later) =>
          SIDES.map((side) => ({
            decision: decisionName(kind, later, side, 'input'),
            option: INPUTS.length + node,
          })),
        ),
    })),
  );
}

function sourceOf(b: GraphBuilder, plain: Value): Source {
  return { plain, rectified: b.op('Relu', [plain], {}) };
}

interface Cell {
  kind: Kind;
  nodes: number;
  channels: number;
  operations: OperationName[];
  widen: Widen;
}

/** One operand of a node: an operation on one of the `sources`. */
function operand(b: GraphBuilder, { kind, operations, widen }: Cell, sources: Source[], side: string): Value {
  const node = sources.length - INPUTS.length;
  const names = sourceNames(node);
  const connect = (label: string, values: Value[]): Value =>
    b.choice(
      label,
      Object.fromEntries(names.map((name, index) => [name, () => values[index]])),
      decisionName(kind, node, side, 'input'),
    );
  const operate = (label: string, x: Source, stride: number): Value =>
    b.choice(
      label,
      Object.fromEntries(operations.map((name) => [name, () => OPERATIONS[name](b, x, stride, widen)])),
      decisionName(kind, node, side, 'op'),
    );
  // The stride depends on the source, so each source has operations of its own.
  if (kind === 'reduction')
    return connect(
      'input',
      sources.map((x, index) => operate(`op/${names[index]}`, x, index < INPUTS.length ? 2 : 1)),
    );
  const [plain, rectified] = (['plain', 'rectified'] as const).map((form) =>
    connect(
      `input/${form}`,
      sources.map((source) => source[form]),
    ),
  );
  return operate('op', { plain, rectified }, 1);
}

/** A 1x1 convolution of the concatenated loose ends, written as the sum of one for each. The last node is always loose. */
function joinLooseEnds(b: GraphBuilder, { kind, channels }: Cell, nodes: Source[]): Value {
  const last = nodes.length - 1;
  return range(last).reduce(
    (total, node) =>
      b.choice(
        nodeName(node),
        {
          read: () => total,
          loose: () => b.op('Add', [b.batchNorm(b.conv(nodes[node].rectified, { channels })), total], {}),
        },
        looseName(kind, node),
      ),
    convNorm(b, nodeName(last), nodes[last].rectified, { channels }),
  );
}

function buildCell(b: GraphBuilder, cell: Cell, inputs: Source[]): Source {
  const { channels } = cell;
  const sources = inputs.map((input, index) => {
    const [{ shape }, wanted] = [input.plain, inputs[1].plain.shape];
    const stride = shape[2] === wanted[2] && shape[3] === wanted[3] ? 1 : 2;
    if (stride === 1 && shape[1] === channels) return input;
    return b.scope(INPUTS[index], () =>
      sourceOf(b, b.batchNorm(b.conv(input.rectified, { channels, stride }))),
    );
  });
  for (const node of range(cell.nodes)) {
    b.scope(nodeName(node), () => {
      const operands = SIDES.map((side) => b.scope(side, () => operand(b, cell, sources, side)));
      sources.push(sourceOf(b, b.op('Add', operands, {})));
    });
  }
  return b.scope('output', () => sourceOf(b, joinLooseEnds(b, cell, sources.slice(INPUTS.length))));
}

export function cellSpace(
  name: string,
  problem: Problem,
  operations: OperationName[],
  stack = STACKS[scaleOf(problem)],
): Graph {
  // On signals a run of sums is one kernel, which the cost of learned connections does not follow.
  if (problem.input.length === 2)
    throw new InputError(
      `The space ${name} is for images. For 1-D signals, use --space mbconv, fbnet or one-shot.`,
    );
  const { widen = unchanged } = problem;
  const { nodes, cells, halvings, head } = stack;
  return classifier(name, problem, { stem: stack.channels, head }, (b, stem) => {
    for (const kind of new Set(cells)) declare(b, kind, nodes, operations);
    const halved = range(halvings).reduce(
      (x, index) => b.scope(`stem${index + 2}`, () => reduction(b, x, x.shape[1])),
      stem,
    );
    const start =
      halved === stem ? { plain: stem, rectified: stem } : b.scope('stem', () => sourceOf(b, halved));
    let [inputs, usual, channels] = [[start, start], stack.channels, stem.shape[1]];
    for (const [index, kind] of cells.entries()) {
      if (kind === 'reduction') channels = widen((usual *= 2));
      const cell = { kind, nodes, channels, operations, widen };
      inputs = [inputs[1], b.scope(`cell${index + 1}`, () => buildCell(b, cell, inputs))];
    }
    return inputs[1].rectified;
  });
}

/** The plain cell is a residual chain: each node adds the one before it to a 3x3 separable convolution of that. */
export function plainCellOption({ name, options }: Decision): string {
  if (name.endsWith('/input')) return options.at(-1)!;
  return name.endsWith(`/${SIDES[0]}/op`) ? 'separable3' : 'identity';
}

export interface CellNode {
  kind: Kind;
  name: string;
  /** Such as `separable3(previous) + identity(node1)`. */
  formula: string;
  /** Whether it is part of the cell's output. */
  isLoose: boolean;
  readsPrevious: boolean;
}

/** The nodes of both cells, from the option that each decision took. Empty for the choices of any other space. */
export function describeCells(choices: Record<string, string>): CellNode[] {
  const nodes = (['normal', 'reduction'] as const).flatMap((kind) => {
    const taken = (node: number, part: 'input' | 'op'): string[] =>
      SIDES.flatMap((side) => choices[decisionName(kind, node, side, part)] ?? []);
    const own = range(Object.keys(choices).length).filter((node) => taken(node, 'op').length > 0);
    const read = new Set(own.flatMap((node) => taken(node, 'input')));
    return own.map((node) => ({
      kind,
      name: nodeName(node),
      formula: taken(node, 'op')
        .map((op, side) => `${op}(${taken(node, 'input')[side]})`)
        .join(' + '),
      readsPrevious: taken(node, 'input').includes(INPUTS[1]),
      isLoose: !read.has(nodeName(node)),
    }));
  });
  return 2 * SIDES.length * nodes.length === Object.keys(choices).length ? nodes : [];
}
