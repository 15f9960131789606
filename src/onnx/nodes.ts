/** ONNX nodes of any op, known to the IR or not. */
import type { OnnxAttributes, Trait } from '../graph/ops/record.js';
import { onnxHas } from '../graph/ops/traits.js';
import { onnx, toNumber, type Onnx } from './proto.js';

const { FLOAT, INT, INTS, STRING } = onnx.AttributeProto.AttributeType;

export type NodeAttributes = OnnxAttributes;

/** With its domain, unless that is the standard one. */
export function opOf({ domain, opType }: Onnx.INodeProto): string {
  return domain && domain !== 'ai.onnx' ? `${domain}.${opType}` : opType!;
}

export function nameOf({ name, output }: Onnx.INodeProto): string {
  return name || output![0];
}

/** For lists that a user reads. */
export function labelOf(node: Onnx.INodeProto): string {
  return `${opOf(node)} ${nameOf(node)}`;
}

export function protoHas(node: Onnx.INodeProto, trait: Trait): boolean {
  return onnxHas(opOf(node), trait);
}

export function attributeOf(node: Onnx.INodeProto, name: string): Onnx.IAttributeProto | undefined {
  return node.attribute?.find((attribute) => attribute.name === name);
}

export function intOf(node: Onnx.INodeProto, name: string, fallback: number): number {
  const attribute = attributeOf(node, name);
  return attribute ? toNumber(attribute.i) : fallback;
}

export function intsOf(node: Onnx.INodeProto, name: string): number[] | undefined {
  return attributeOf(node, name)?.ints?.map(toNumber);
}

export function textOf(node: Onnx.INodeProto, name: string): string {
  return Buffer.from(attributeOf(node, name)?.s ?? []).toString();
}

export function makeNode(
  opType: string,
  input: string[],
  output: string[],
  attributes: NodeAttributes = {},
): Onnx.INodeProto {
  const attribute = Object.entries(attributes).flatMap(([name, value]): Onnx.IAttributeProto | [] => {
    if (value === undefined) return [];
    if (typeof value === 'string') return { name, type: STRING, s: Buffer.from(value) };
    if (typeof value === 'number') return { name, type: INT, i: value };
    return 'float' in value ? { name, type: FLOAT, f: value.float } : { name, type: INTS, ints: [...value] };
  });
  return { name: output[0], opType, input, output, attribute };
}

export function subgraphsOf(node: Onnx.INodeProto): Onnx.IGraphProto[] {
  return (node.attribute ?? []).flatMap(({ g, graphs }) => [...(g ? [g] : []), ...(graphs ?? [])]);
}

function definedIn(graph: Onnx.IGraphProto): Set<string> {
  return new Set([
    ...[...(graph.input ?? []), ...(graph.initializer ?? [])].map(({ name }) => name!),
    ...(graph.node ?? []).flatMap(({ output }) => output!),
  ]);
}

/** Its inputs, then the values that the bodies of a loop or a branch take from around it. */
export function readsOf(node: Onnx.INodeProto): string[] {
  if (!node.attribute?.some(({ g, graphs }) => g ?? graphs?.length)) return node.input!.filter(Boolean);
  const captured = subgraphsOf(node).flatMap((graph) => {
    const own = definedIn(graph);
    return graph.node!.flatMap(readsOf).filter((name) => !own.has(name));
  });
  return [...node.input!.filter(Boolean), ...new Set(captured)];
}

export function resultsOf(node: Onnx.INodeProto): string[] {
  return node.output!.filter(Boolean);
}

/** A copy that reads and writes under other names. The names inside its bodies stay. */
export function renamed(node: Onnx.INodeProto, rename: (name: string) => string): Onnx.INodeProto {
  const body = (graph: Onnx.IGraphProto): Onnx.IGraphProto => {
    const own = definedIn(graph);
    const outer = (name: string): string => (own.has(name) ? name : rename(name));
    return { ...graph, node: graph.node!.map((inner) => renamed(inner, outer)) };
  };
  const names = (list: string[]): string[] => list.map((name) => name && rename(name));
  return {
    ...node,
    input: names(node.input ?? []),
    output: names(node.output ?? []),
    attribute: (node.attribute ?? []).map((attribute) =>
      attribute.g ? { ...attribute, g: body(attribute.g) } : attribute,
    ),
  };
}

/** Every tensor that is stored in these nodes, at any depth. */
export function tensorsIn(nodes: Onnx.INodeProto[]): Onnx.ITensorProto[] {
  return nodes.flatMap((node) => [
    ...(node.attribute ?? []).flatMap(({ t, tensors, sparseTensor }) =>
      [t, ...(tensors ?? []), sparseTensor?.values, sparseTensor?.indices].filter((tensor) => !!tensor),
    ),
    ...subgraphsOf(node).flatMap(storedTensors),
  ]);
}

export function storedTensors(graph: Onnx.IGraphProto): Onnx.ITensorProto[] {
  const sparse = (graph.sparseInitializer ?? []).flatMap(({ values, indices }) => [values, indices]);
  return [
    ...(graph.initializer ?? []),
    ...sparse.filter((tensor) => !!tensor),
    ...tensorsIn(graph.node ?? []),
  ];
}

/** Writers before readers. ONNX demands this order, but the runtime accepts any. A cycle is left for it to refuse. */
export function inExecutionOrder(nodes: Onnx.INodeProto[]): Onnx.INodeProto[] {
  const writers = new Map(nodes.flatMap((node) => resultsOf(node).map((name) => [name, node] as const)));
  const [ordered, entered] = [new Set<Onnx.INodeProto>(), new Set<Onnx.INodeProto>()];
  const stack = nodes.toReversed();
  for (let node = stack.pop(); node; node = stack.pop()) {
    if (entered.has(node)) {
      ordered.add(node);
      continue;
    }
    entered.add(node);
    stack.push(node);
    for (const name of readsOf(node)) {
      const writer = writers.get(name);
      if (writer && !entered.has(writer)) stack.push(writer);
    }
  }
  return [...ordered];
}

/** The values that depend on the inputs' numbers, and not on constants and shapes alone. */
export function dataValuesOf({ node: nodes, input, initializer }: Onnx.IGraphProto): Set<string> {
  const stored = new Set(initializer!.map(({ name }) => name));
  const data = new Set(input!.flatMap(({ name }) => (stored.has(name) ? [] : name!)));
  for (const node of inExecutionOrder(nodes!)) {
    if (!protoHas(node, 'shapeOnly') && readsOf(node).some((name) => data.has(name)))
      for (const name of resultsOf(node)) data.add(name);
  }
  return data;
}
