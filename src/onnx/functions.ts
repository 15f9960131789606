/** Replaces calls of a model's own functions by their bodies, as the runtime does, so that kernels are seen through them. */
import { InputError } from '../support/errors.js';
import type { OnnxFile } from './file.js';
import { opOf } from './nodes.js';
import { onnx, toNumber, type Onnx } from './proto.js';
import { encodeGraph, fieldsOf, MODEL_FIELDS, NODE_FIELD } from './wire.js';

type Node = Onnx.INodeProto;

/** The default values of a function's attributes, which are newer than the schema at hand. */
const DEFAULTS_FIELD = 11;
const MOST_DEPTH = 100;
/** Nested calls multiply, so a small file can stand for any number of nodes. */
const MOST_NODES = 1e6;

interface Definition {
  proto: Onnx.IFunctionProto;
  defaults: Onnx.IAttributeProto[];
}

function definitionsOf({ path, fields }: OnnxFile): Map<string, Definition> {
  const definitions = new Map<string, Definition>();
  for (const { body } of fields.model.filter(({ id }) => id === MODEL_FIELDS.functions)) {
    const proto = onnx.FunctionProto.decode(body!);
    const op = opOf({ domain: proto.domain, opType: proto.name });
    if (definitions.has(op)) {
      throw new InputError(
        `${path} has overloads of the function ${op}, so it can be measured only as a whole. Inline them with onnx.inliner.`,
      );
    }
    const defaults = fieldsOf(body!).filter(({ id }) => id === DEFAULTS_FIELD);
    definitions.set(op, {
      proto,
      defaults: defaults.map((field) => onnx.AttributeProto.decode(field.body!)),
    });
  }
  return definitions;
}

function bodyOf(call: Node, { proto, defaults }: Definition, prefix: string): Node[] {
  const actual = new Map([
    ...proto.input!.map((name, slot) => [name, call.input![slot] ?? ''] as const),
    ...proto.output!.map((name, slot) => [name, call.output![slot] || prefix + name] as const),
  ]);
  const given = new Map([...defaults, ...call.attribute!].map((attribute) => [attribute.name, attribute]));
  const rename = (name: string): string => name && (actual.get(name) ?? prefix + name);
  const named = <T extends { name?: string | null }>(list: T[]): T[] =>
    list.map((each) => ({ ...each, name: rename(each.name!) }));
  const bindGraph = (graph: Onnx.IGraphProto): Onnx.IGraphProto => ({
    ...graph,
    node: graph.node!.map(bind),
    input: named(graph.input!),
    output: named(graph.output!),
    initializer: named(graph.initializer!),
    valueInfo: [],
  });
  const bind = (node: Node): Node => ({
    ...node,
    name: node.name ? prefix + node.name : '',
    input: node.input!.map(rename),
    output: node.output!.map(rename),
    attribute: node.attribute!.flatMap((attribute) => {
      if (!attribute.refAttrName)
        return attribute.g ? { ...attribute, g: bindGraph(attribute.g) } : attribute;
      const value = given.get(attribute.refAttrName);
      return value ? { ...value, name: attribute.name } : [];
    }),
  });
  return proto.node!.map(bind);
}

export function withFunctionsInlined<File extends OnnxFile>(file: File): File {
  const definitions = definitionsOf(file);
  if (definitions.size === 0) return file;
  let count = 0;
  const expand = (nodes: Node[], depth: number): Node[] =>
    nodes.flatMap((node) => {
      if (depth > MOST_DEPTH || ++count > MOST_NODES)
        throw new InputError(
          `The functions of ${file.path} call themselves, or make over ${MOST_NODES} nodes.`,
        );
      const definition = definitions.get(opOf(node));
      if (definition) return expand(bodyOf(node, definition, `call${count}:`), depth + 1);
      const attribute = node.attribute!.map((each) =>
        each.g ? { ...each, g: { ...each.g, node: expand(each.g.node!, depth) } } : each,
      );
      return { ...node, attribute };
    });
  const node = expand(file.graph.node!, 0);

  const imports = [...definitions.values()].flatMap(({ proto }) => proto.opsetImport!);
  const opsets = {
    ...Object.fromEntries(imports.map(({ domain, version }) => [domain!, toNumber(version)])),
    ...file.opsets,
  };
  const opsetImport = Object.entries(opsets).map(([domain, version]) => ({ domain, version }));
  const { model, graph } = file.fields;
  const fields = {
    model: [
      ...model.filter(({ id }) => id !== MODEL_FIELDS.functions && id !== MODEL_FIELDS.opsetImport),
      ...fieldsOf(onnx.ModelProto.encode({ opsetImport }).finish()),
    ],
    graph: [...graph.filter(({ id }) => id !== NODE_FIELD), ...fieldsOf(encodeGraph({ node }))],
  };
  return { ...file, graph: { ...file.graph, node }, opsets, fields };
}
