/**
 * Sets of architectures, as an ordered decision diagram with shared nodes. A path through it asks about each decision
 * at most once, so the probability of a set under independent decisions is exact, and takes one pass.
 */

/** A node of the diagram. Equal sets are equal numbers. */
export type Condition = number;

export const NEVER: Condition = 0;
export const ALWAYS: Condition = 1;

/** What is paid under each condition. */
export type Amounts = Map<Condition, number>;

export interface Expansion {
  value: number;
  /** By decision and option. Fixing a decision at an option changes `value` by its slope, less the row's expected one. */
  slopes: number[][];
}

/** Two conditions make one exact key while both are below this. */
const PAIR = 2 ** 26;

/** The nodes under some conditions, numbered anew with children before parents. 0 and 1 keep their meaning. */
interface Layout {
  places: Map<Condition, number>;
  decisions: Int32Array;
  /** Where each node's children begin in `children`. */
  starts: Int32Array;
  children: Int32Array;
}

export class Conditions {
  /** By node: the decision that it asks about, and what remains after each option. */
  private readonly decisions = [Infinity, Infinity];
  private readonly children: Condition[][] = [[], []];
  private readonly nodes = new Map<string, Condition>();
  private readonly intersections = new Map<number, Condition>();
  private readonly complements = new Map([
    [NEVER, ALWAYS],
    [ALWAYS, NEVER],
  ]);
  private readonly layouts: Layout[] = [];
  private readonly layoutsByAmounts = new WeakMap<Amounts, Layout>();

  /** `sizes` is the number of options of each decision. */
  constructor(private readonly sizes: number[]) {}

  takes(decision: number, option: number): Condition {
    return this.node(
      decision,
      Array.from({ length: this.sizes[decision] }, (_, each) => (each === option ? ALWAYS : NEVER)),
    );
  }

  not(a: Condition): Condition {
    let result = this.complements.get(a);
    if (result === undefined) {
      result = this.node(
        this.decisions[a],
        this.children[a].map((child) => this.not(child)),
      );
      this.complements.set(a, result).set(result, a);
    }
    return result;
  }

  and(a: Condition, b: Condition): Condition {
    if (a > b) return this.and(b, a);
    if (a === NEVER) return NEVER;
    if (a === ALWAYS || a === b) return b;
    let result = this.intersections.get(a * PAIR + b);
    if (result === undefined) {
      const decision = Math.min(this.decisions[a], this.decisions[b]);
      const children: Condition[] = [];
      for (let option = 0; option < this.sizes[decision]; option++)
        children.push(this.and(this.given(a, decision, option), this.given(b, decision, option)));
      result = this.node(decision, children);
      this.intersections.set(a * PAIR + b, result);
    }
    return result;
  }

  or(a: Condition, b: Condition): Condition {
    if (a === NEVER || b === NEVER) return a === NEVER ? b : a;
    return this.not(this.and(this.not(a), this.not(b)));
  }

  any(conditions: Condition[]): Condition {
    return conditions.reduce((a, b) => this.or(a, b), NEVER);
  }

  without(a: Condition, b: Condition): Condition {
    return this.and(a, this.not(b));
  }

  /** Adds `when` to the condition that `sets` has for `key`. */
  include<Key>(sets: Map<Key, Condition>, key: Key, when: Condition): void {
    if (when !== NEVER) sets.set(key, this.or(sets.get(key) ?? NEVER, when));
  }

  holds(condition: Condition, optionOf: (decision: number) => number): boolean {
    let node = condition;
    while (node > ALWAYS) node = this.children[node][optionOf(this.decisions[node])];
    return node === ALWAYS;
  }

  /** The options of one architecture in a set that is not empty. */
  example(condition: Condition): number[] {
    const options = this.sizes.map(() => 0);
    for (let node = condition; node > ALWAYS;) {
      const option = this.children[node].findIndex((child) => child !== NEVER);
      options[this.decisions[node]] = option;
      node = this.children[node][option];
    }
    return options;
  }

  /** Σ amount × P(condition), for decisions that are drawn independently. */
  expectation(amounts: Amounts, probabilities: number[][]): Expansion {
    const { places, decisions, starts, children } = this.layoutOf(amounts);
    const [chances, flows] = [new Float64Array(decisions.length), new Float64Array(decisions.length)];
    chances[ALWAYS] = 1;
    for (let node = ALWAYS + 1; node < decisions.length; node++) {
      const row = probabilities[decisions[node]];
      let chance = 0;
      for (let option = 0; option < row.length; option++)
        chance += row[option] * chances[children[starts[node] + option]];
      chances[node] = chance;
    }
    for (const [condition, amount] of amounts) flows[places.get(condition)!] += amount;
    const slopes = this.sizes.map((size) => new Array<number>(size).fill(0));
    for (let node = decisions.length - 1; node > ALWAYS; node--) {
      if (flows[node] === 0) continue;
      const [row, own] = [probabilities[decisions[node]], slopes[decisions[node]]];
      for (let option = 0; option < row.length; option++) {
        const child = children[starts[node] + option];
        own[option] += flows[node] * chances[child];
        flows[child] += flows[node] * row[option];
      }
    }
    return { value: flows[ALWAYS], slopes };
  }

  /** The same for one architecture, whose slopes then price every architecture that differs in one decision. */
  around(amounts: Amounts, taken: number[]): Expansion {
    return this.expectation(
      amounts,
      this.sizes.map((size, decision) =>
        new Array<number>(size).fill(0).fill(1, taken[decision], taken[decision] + 1),
      ),
    );
  }

  private given(node: Condition, decision: number, option: number): Condition {
    return this.decisions[node] === decision ? this.children[node][option] : node;
  }

  private node(decision: number, children: Condition[]): Condition {
    if (children.every((child) => child === children[0])) return children[0];
    const key = `${decision}:${children.join()}`;
    let node = this.nodes.get(key);
    if (node === undefined) {
      node = this.children.push(children) - 1;
      this.decisions.push(decision);
      this.nodes.set(key, node);
    }
    return node;
  }

  /** Most nodes are only steps on the way to a condition. A search prices the same conditions anew at every step. */
  private layoutOf(amounts: Amounts): Layout {
    const known = this.layoutsByAmounts.get(amounts);
    if (known) return known;
    const roots = [...amounts.keys()];
    const layout =
      this.layouts.find(({ places }) => roots.every((root) => places.has(root))) ?? this.layOut(roots);
    this.layoutsByAmounts.set(amounts, layout);
    return layout;
  }

  private layOut(roots: Condition[]): Layout {
    const reached = new Set([NEVER, ALWAYS, ...roots]);
    for (const node of reached) for (const child of this.children[node]) reached.add(child);
    const order = Int32Array.from(reached).sort();
    const places = new Map(Array.from(order, (node, place) => [node, place]));
    const children: number[] = [];
    const starts = order.map((node) => {
      const start = children.length;
      for (const child of this.children[node]) children.push(places.get(child)!);
      return start;
    });
    const decisions = order.map((node) => this.decisions[node]);
    const layout = { places, decisions, starts, children: Int32Array.from(children) };
    this.layouts.push(layout);
    return layout;
  }
}
