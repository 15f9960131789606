/** Writes a file again with other nodes, and with further stored tensors. */
import { feeding } from '../graph/ir.js';
import { rewritten, type OnnxFile } from './file.js';
import { makeNode, opOf, readsOf, resultsOf, type NodeAttributes } from './nodes.js';
import type { Onnx } from './proto.js';
import { NODE_FIELD } from './wire.js';

type Node = Onnx.INodeProto;

export class Editor {
  /** All that the new file is to have, in execution order. */
  protected readonly nodes: Node[] = [];
  private readonly tensors: Onnx.ITensorProto[] = [];
  private readonly taken: Set<string>;

  constructor(private readonly file: OnnxFile) {
    const { node, initializer, input } = file.graph;
    this.taken = new Set([
      ...node!.flatMap((each) => [each.name!, ...resultsOf(each)]),
      ...[...initializer!, ...input!].map(({ name }) => name!),
    ]);
  }

  protected fresh(wanted: string): string {
    if (this.taken.has(wanted)) return this.fresh(`${wanted}_`);
    this.taken.add(wanted);
    return wanted;
  }

  protected store(label: string, tensor: Onnx.ITensorProto): string {
    const name = this.fresh(label);
    this.tensors.push({ ...tensor, name });
    return name;
  }

  protected add(op: string, inputs: string[], result: string, attributes?: NodeAttributes): string {
    const node = makeNode(op, inputs, [result], attributes);
    this.nodes.push({ ...node, name: this.fresh(`${result}.${op}`) });
    return result;
  }

  /** Only the weights that nothing reads any longer go. A node that leads to no output is timed all the same. */
  protected encode(): Uint8Array {
    const { file } = this;
    const outputs = file.graph.output!.map(({ name }) => name!);
    const ends = (each: Node): [string[], string[]] => [readsOf(each), resultsOf(each)];
    const working = this.nodes.filter((each) => !/^(Constant|Identity)$/.test(opOf(each)));
    const node = feeding([...outputs, ...working.flatMap(resultsOf)], this.nodes, ends);
    const used = new Set([...outputs, ...node.flatMap((each) => ends(each).flat())]);
    const stored = new Set(file.graph.initializer!.map(({ name }) => name));
    const fields = { ...file.fields, graph: file.fields.graph.filter(({ id }) => id !== NODE_FIELD) };
    return rewritten(
      { ...file, fields },
      {
        node,
        initializer: [...file.graph.initializer!.filter(({ name }) => used.has(name!)), ...this.tensors],
        // A runtime fuses nothing that a caller could replace.
        input: file.graph.input!.filter(({ name }) => !stored.has(name)),
        valueInfo: file.graph.valueInfo!.filter(({ name }) => used.has(name!)),
      },
    );
  }
}
