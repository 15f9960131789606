/** Adds to a draft the nodes that stay as ONNX wrote them: ops without a record, and what follows from free sizes. */
import type { Embedded } from '../graph/ops/opaque.js';
import { sum } from '../support/numbers.js';
import type { Draft } from './draft.js';
import { macsOfProto, paramsIn } from './macs.js';
import { attributeOf, makeNode, opOf, readsOf, renamed, resultsOf } from './nodes.js';
import { nodesAt, OPSET } from './opset.js';
import { floatTensor, int64Tensor, numbersOf, onnx, valueInfo, type Onnx } from './proto.js';
import type { Survey } from './survey.js';
import { ELEMENT_TYPES, type ElementType, type TensorInfo } from './types.js';

type Node = Onnx.INodeProto;

interface Result extends TensorInfo {
  name: string;
  content?: Onnx.ITensorProto;
}

const base64 = (bytes: Uint8Array): string => Buffer.from(bytes).toString('base64');
const widened = (type: ElementType): ElementType => (type === 'float16' ? 'float32' : type);
const cast = (from: string, to: string, type: ElementType): Node => ({
  ...makeNode('Cast', [from], [to], { to: ELEMENT_TYPES[type].code }),
  name: `${to}/cast`,
});

/** One body while it is gathered. Its float16 values are float32 at its ends, as in the rest of the graph. */
class Body {
  readonly nodes: Node[] = [];
  readonly initializer: Onnx.ITensorProto[] = [];
  /** Values of the file. */
  readonly inputs: string[] = [];
  private readonly seen = new Set<string>();

  /** `isInner` says which values it computes itself. */
  constructor(
    private readonly survey: Survey,
    private readonly isInner: (name: string) => boolean,
  ) {}

  add(node: Node): void {
    readsOf(node).forEach((name) => this.need(name));
    resultsOf(node).forEach((name) => this.seen.add(name));
    if (opOf(node) !== 'Size') return void this.nodes.push(node);
    // Only a shape can be corrected for a cut.
    const shape = `${node.output![0]}/shape`;
    this.nodes.push(
      makeNode('Shape', node.input!, [shape]),
      makeNode('ReduceProd', [shape], node.output!, { keepdims: 0 }),
    );
  }

  store(name: string, tensor: Onnx.ITensorProto): string {
    this.initializer.push({ ...tensor, name });
    this.seen.add(name);
    return name;
  }

  private need(name: string): void {
    const { survey } = this;
    if (this.seen.has(name)) return;
    if (survey.isConstant(name)) this.store(name, survey.values.get(name)!.content!);
    else if (this.isInner(name) && survey.writers.has(name))
      this.add(survey.writers.get(name)!.attributes.proto);
    else this.inputs.push(name);
    this.seen.add(name);
  }

  /** `inputs` describes its inputs, and `castsInputs` says whether their values matter. */
  encode(inputs: TensorInfo[], results: Result[], castsInputs: boolean): string {
    const { file } = this.survey;
    const all = (file.opsets[''] ?? OPSET) < OPSET ? nodesAt(file, this.nodes, OPSET) : this.nodes;
    const stored = (node: Node): Onnx.ITensorProto | undefined => {
      const tensor = opOf(node) === 'Constant' ? attributeOf(node, 'value')?.t : undefined;
      return tensor ? { ...tensor, name: node.output![0] } : undefined;
    };
    const ins = inputs.map((info, slot) => ({ ...info, name: this.inputs[slot] }));
    const halves = [...(castsInputs ? ins : []), ...results].filter(({ type }) => type === 'float16');
    const half = (name: string): string =>
      halves.some((each) => each.name === name) ? `${name}/half of ${results[0].name}` : name;
    const ends = (list: Result[]): Result[] => list.filter((each) => halves.includes(each));
    return base64(
      onnx.GraphProto.encode({
        name: 'body',
        node: [
          ...ends(ins).map(({ name }) => cast(name, half(name), 'float16')),
          ...all.filter((node) => !stored(node)).map((node) => renamed(node, half)),
          ...ends(results).map(({ name }) => cast(half(name), name, 'float32')),
        ],
        initializer: [...this.initializer, ...all.flatMap((node) => stored(node) ?? [])],
        input: ins.map((info) => valueInfo(info.name, { ...info, type: widened(info.type) })),
        output: results.map(({ name }) => ({ name })),
        valueInfo: halves.map((info) => valueInfo(half(info.name), info)),
      }).finish(),
    );
  }
}

function described({ type, shape, content }: Result): Embedded['results'][number] {
  const wide = content && type === 'float16' ? floatTensor(shape, numbersOf(content)) : content;
  return {
    type: widened(type),
    shape: [...shape],
    ...(wide && { content: base64(onnx.TensorProto.encode({ ...wide, name: '' }).finish()) }),
  };
}

export class Bodies {
  /** The nodes of sizes that were made, by their result. */
  private readonly made = new Map<string, string>();

  constructor(
    private readonly survey: Survey,
    private readonly draft: Draft,
  ) {}

  /** What stands in the draft for a value of the file that is no weight. */
  valueOf(name: string): string {
    const { survey, draft } = this;
    const value = draft.valueOf(name);
    if (value !== undefined) return value;
    if (!survey.isSized(name) && !survey.isConstant(name))
      throw new Error(`"${name}" is no tensor of a type that JavaScript has`);
    const result = { ...survey.values.get(name)!, name: `${name}/sizes` };
    return this.sizes(result, (body) => body.add(makeNode('Identity', [name], [result.name])));
  }

  /** One of the numbers of a sized value, as a list of one. */
  entry(name: string, index: number): string {
    const result = this.list(`${name}/entry${index}`, this.survey.listsOf(name)[0][index]);
    return this.sizes(result, (body) => {
      const picked = `${result.name}/picked`;
      body.add(makeNode('Gather', [name, body.store(`entry${index}`, int64Tensor([index]))], [picked]));
      body.add(cast(picked, result.name, 'int64'));
    });
  }

  /** The size of an axis of a computed value, as a list of one. */
  dimension(name: string, axis: number): string {
    const result = this.list(`${name}/size${axis}`, this.survey.sizesOf(name, axis)[0]);
    return this.sizes(result, (body) => {
      body.add(makeNode('Shape', [name], [`${name}/shape`]));
      body.add(
        makeNode('Gather', [`${name}/shape`, body.store(`entry${axis}`, int64Tensor([axis]))], [result.name]),
      );
    });
  }

  private list(name: string, size: number): Result {
    return { name, type: 'int64', shape: [1], content: int64Tensor([size]) };
  }

  private sizes(result: Result, fill: (body: Body) => void): string {
    const { survey, draft, made } = this;
    if (made.has(result.name)) return made.get(result.name)!;
    const body = new Body(survey, (name) => survey.isSized(name));
    fill(body);
    const inputs = body.inputs.map((name) => this.valueOf(name));
    const infos = inputs.map((value, slot) => ({
      type: survey.values.get(body.inputs[slot])!.type,
      shape: draft.shapeOf(value),
    }));
    const attributes = {
      type: 'Sizes',
      body: body.encode(infos, [result], false),
      results: [described(result)],
    };
    made.set(result.name, draft.addNode('Sizes', result.name, inputs, attributes, [result.name])[0]);
    return made.get(result.name)!;
  }

  /** Sequences and other values that JavaScript cannot hold stay inside the bodies of the nodes that read them. */
  opaque(node: Node): void {
    const { survey, draft } = this;
    const { values } = survey;
    const names = resultsOf(node).filter((name) => values.has(name));
    if (names.length === 0) return;
    const body = new Body(survey, (name) => !values.has(name));
    body.add(node);
    const inputs = body.inputs.map((name) => this.valueOf(name));
    const results = names.map((name) => ({ ...values.get(name)!, name }));
    const attributes = {
      type: opOf(node),
      body: body.encode(
        body.inputs.map((name) => values.get(name)!),
        results,
        true,
      ),
      results: results.map((result) => ({ ...described(result), shape: [...survey.shapeOf(result.name)] })),
      macs: sum(body.nodes.map((each) => macsOfProto(each, values))) / survey.rows || undefined,
      params: paramsIn(body.initializer.map(({ name }) => values.get(name!)!)) || undefined,
    };
    draft
      .addNode('Opaque', node.name || names[0], inputs, attributes, names)
      .forEach((value, slot) => draft.bind(names[slot], value));
  }
}
