/** What the stages of `search --from` share: the job, and each member's data, graph and head. */
import { withTaught, type Dataset } from '../../data/dataset.js';
import { SPLITS } from '../../data/splits.js';
import type { Architecture } from '../../graph/architecture.js';
import { channelsOf, type Masks } from '../../graph/channels.js';
import { deriveGraph } from '../../graph/derive.js';
import type { Model, Network } from '../../graph/ir.js';
import type { Place } from '../../graph/trunks.js';
import { layersOf } from '../../report/layers.js';
import type { Findings } from '../../report/result.js';
import type { FromState } from '../../run/checkpoint.js';
import type { Settled } from '../../run/method.js';
import type { RunContext } from '../../run/training.js';
import { namesOf, withCardOfRun } from '../../run/transfer.js';
import type { StrategyName } from '../../search/registry.js';
import type { Decisions } from '../../search/strategy.js';
import { describeWidths, type Settings } from '../supernet/plan.js';
import { Chooser, type Widths } from './choose.js';
import { Pricing, type PricingJob } from './pricing.js';
import type { Supernet } from './supernet.js';

const WIDTHS: Record<string, Widths | undefined> = { uniform: 'uniform', random: 'random' };

export type Context = RunContext & { settings: Settings & { decisions?: Decisions; front?: string[] } };
export type Member = NonNullable<FromState['member']>;

export interface MemberJob
  extends Omit<PricingJob, 'settings' | 'onProgress'>, Pick<FromState, 'digest' | 'difference'> {
  /** One of `STRATEGIES`, or of `PRETRAINED_STRATEGIES`. */
  strategy: StrategyName;
  /** Whether the run has the default rate of Adam, which is meant for a member with much to mend. */
  hasMendingRate: boolean;
  dataAt(size: Place['size']): Promise<Dataset>;
}

export class Members {
  pricing: Pricing;

  constructor(
    readonly context: Context,
    readonly job: MemberJob,
    private readonly supernet: Supernet,
  ) {
    this.pricing = new Pricing({ ...job, ...context });
  }

  /** For when the tables have grown. */
  reprice(): void {
    this.pricing = new Pricing({ ...this.job, ...this.context });
  }

  /** With the data at this size, whose examples carry the teacher's outputs. */
  async contextAt(size: Place['size']): Promise<Context & { sizedDigest: string }> {
    const [data, taught] = [await this.job.dataAt(size), await this.supernet.taught()];
    const splits = SPLITS.map((split) => [split, withTaught(data[split], taught[split])] as const);
    const { digest } = this.context.data;
    return {
      ...this.context,
      data: { ...data, ...Object.fromEntries(splits), digest },
      sizedDigest: data.digest,
    };
  }

  graphOf(member: Member): Network {
    return deriveGraph(this.pricing.graphAt(member), {}, member.masks);
  }

  /** The groups behind the exit have lost all their channels. */
  private widthsOf(place: Place, masks: Masks): Architecture['widths'] {
    const [whole, own] = [this.job.trunks.whole, place].map((each) => this.pricing.graphAt(each));
    const all = channelsOf(whole).groups.map(
      ({ name, size, channelsPerGate }) => [name, { kept: 0, of: size * channelsPerGate }] as const,
    );
    return { ...Object.fromEntries(all), ...describeWidths(own, { assignment: {}, masks }) };
  }

  withCard({ data, task }: Context, graph: Network): Network {
    return withCardOfRun(graph, data, task, namesOf(data));
  }

  settled(context: Context, member: Member, { graph, weights }: Model): Settled {
    const widths = this.widthsOf(member, member.masks);
    return {
      architecture: { choices: {}, widths, graph: this.withCard(context, graph) },
      weights,
    };
  }

  async withHead({ data, task, settings, onProgress }: Context, model: Model): Promise<Model> {
    const { withFittedHead } = await import('../../train/head.js');
    const how = { ...settings, isFinal: settings.epochs === 0 };
    return { graph: model.graph, weights: await withFittedHead(model, task, data.train, how, onProgress) };
  }

  findings({ member, tried }: FromState): Findings {
    const { subject, trunks } = this.job;
    const exits = { exit: member!.exit, exits: trunks.exits };
    const size = member!.size && { size: member!.size };
    const layers = layersOf(trunks.bodyAt(undefined).graph).flatMap(({ name, output, params, macs }) =>
      params > 0 ? { name, output, params, macs } : [],
    );
    return { from: { model: subject.graph.name, ...size, ...exits, layers, tried: tried ?? [] } };
  }

  chooser(): Chooser {
    const [{ supernet, pricing, job }, { settings, onProgress }] = [this, this.context];
    const widths = WIDTHS[job.strategy] ?? 'allocated';
    return new Chooser({ supernet, pricing, widths, seed: settings.seed, onProgress });
  }
}
