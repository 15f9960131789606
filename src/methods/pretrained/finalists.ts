/** A few refitted members as one supernet, in which a strategy learns which to take and which of its channels to keep. */
import { channelsOf } from '../../graph/channels.js';
import { behindInputOf } from '../../graph/elastic.js';
import type { Graph, Model, Network, OpNode, Weights } from '../../graph/ir.js';
import { nameOfPlace, type Place } from '../../graph/trunks.js';

const DECISION = 'trunk';

export interface Finalist extends Model {
  place: Place;
}

export class Finalists {
  readonly graph: Graph;
  readonly weights: Weights;
  /** That of the largest, which the others shrink. */
  readonly size: Place['size'];

  constructor(readonly members: Finalist[]) {
    const sideOf = ({ place }: Finalist): number => place.size?.[0] ?? Infinity;
    const largest = members.reduce((a, b) => (sideOf(b) > sideOf(a) ? b : a));
    this.size = largest.place.size;
    if (members.length === 1) {
      [this.graph, this.weights] = [largest.graph, largest.weights];
      return;
    }
    const models = members.map((each) =>
      sideOf(each) === sideOf(largest) ? each : behindInputOf(largest, each),
    );
    const candidates = models.map(({ graph }, option) => {
      const rename = (name: string): string => this.nameIn(option, name);
      const nodes = graph.nodes.map((node): OpNode => ({
        ...node,
        name: rename(node.name),
        inputs: node.inputs.map(rename),
        outputs: node.outputs.map(rename),
      }));
      return { nodes, output: rename(graph.outputs[0]) };
    });
    const named = <T>(entriesOf: (model: Model) => Iterable<[string, T]>): [string, T][] =>
      models.flatMap((model, option) =>
        [...entriesOf(model)].map(([name, value]): [string, T] => [this.nameIn(option, name), value]),
      );
    const { outputs } = largest.graph;
    this.graph = {
      ...largest.graph,
      nodes: [{ op: 'Choice', name: DECISION, decision: DECISION, candidates, outputs }],
      weights: Object.fromEntries(named(({ graph }) => Object.entries(graph.weights))),
      decisions: [
        { kind: 'choice', name: DECISION, options: members.map(({ place }) => nameOfPlace(place)) },
      ],
    };
    this.weights = new Map(named(({ weights }) => weights));
  }

  /** What the supernet calls a value, a weight or a group of one member. */
  nameIn(option: number, name: string): string {
    const isShared =
      !name || this.members.length === 1 || this.members[0].graph.inputs.some((input) => input.name === name);
    return isShared ? name : `${option}/${name}`;
  }

  weightsOf(option: number, all: Weights): Weights {
    return new Map(
      Object.keys(this.members[option].graph.weights).map((name) => [
        name,
        all.get(this.nameIn(option, name))!,
      ]),
    );
  }

  /** One member's part of a value for each of the supernet's gates. */
  gatesOf(option: number, all: Float32Array): Float32Array {
    const graph: Network = this.members[option].graph;
    const [own, joint] = [channelsOf(graph), channelsOf(this.graph)];
    const values = new Float32Array(own.count);
    for (const { name, offset, size } of own.groups) {
      const first = joint.groups.find((group) => group.name === this.nameIn(option, name))!.offset;
      values.set(all.subarray(first, first + size), offset);
    }
    return values;
  }
}
