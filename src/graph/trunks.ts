/** A trained model for a new task: its body at any of its resolutions, up to any of its exits, under a pooled head. */
import { exitsOf, smallerResolutions, withImageSize, type Member } from './elastic.js';
import { bodyOf, bodyUpTo, withPooledFeatures, withPooledHead, type Body } from './head.js';
import type { Model } from './ir.js';

/** A member before any channel is cut. */
export type Place = Required<Pick<Member, 'exit'>> & Pick<Member, 'size'>;

export function nameOfPlace({ size, exit }: Place): string {
  return size ? `${exit} at ${size.join('x')}` : exit;
}

export class Trunks {
  /** Downwards. The first is undefined, and stands for the model's own. */
  readonly sizes: Place['size'][] = [undefined];
  /** In their order. The last is where the model's own head was. */
  readonly exits: string[];
  private readonly bodies = new Map<string | undefined, Body>();

  /** Throws where the model gives no features. */
  constructor(model: Model, mayResize = true) {
    const { ending, ...rest } = bodyOf(model);
    // Whatever squashed the old scores goes, with the name of its result, since the new ones are logits.
    const body = { ...rest, ending: ending?.squash ? undefined : ending };
    this.exits = exitsOf(body.graph);
    this.bodies.set(undefined, body);
    for (const { size, graph, weights } of mayResize ? smallerResolutions(body, { isDropIn: false }) : []) {
      this.sizes.push(size);
      this.bodies.set(size!.join(), { ...body, graph, weights });
    }
  }

  get whole(): Place {
    return { exit: this.exits.at(-1)! };
  }

  get places(): Place[] {
    return this.sizes.flatMap((size) => this.exits.map((exit) => ({ ...(size && { size }), exit })));
  }

  /** At any size that it can follow, whether or not that is one of `sizes`. */
  bodyAt(size: Place['size']): Body {
    const own = this.bodies.get(undefined)!;
    if (!this.bodies.has(size?.join()))
      this.bodies.set(size!.join(), { ...own, ...withImageSize(own, size!) });
    return this.bodies.get(size?.join())!;
  }

  /** The head's weights are fresh. */
  at({ size, exit }: Place, outputs: number): Model {
    return withPooledHead(bodyUpTo(this.bodyAt(size), exit), outputs, false, 0);
  }

  /** Gives what a head would read at each exit. */
  featuresAt(size: Place['size']): Model {
    return withPooledFeatures(this.bodyAt(size), this.exits);
  }
}
