/** What a space module may rely on. Everything here is public API, and stays. */

export type Activation = 'relu' | 'relu6' | 'hardswish' | 'swish' | 'none';

export type BlockType =
  'mbconv' | 'fused-mbconv' | 'conv' | 'separable' | 'residual' | 'bottleneck' | 'max-pool' | 'average-pool';

/** The image, or what a layer makes of it. Only the builder can make one. A 1-D signal has a height of 1. */
export interface FeatureMap {
  readonly kind: 'feature map';
  readonly channels: number;
  readonly height: number;
  readonly width: number;
}

/** What a space computes in the end. */
export interface SpaceOutput {
  readonly kind: 'output';
}

export interface DepthwiseOptions {
  /** An odd number. The default is 3. */
  kernel?: number;
  /** The default is 1. */
  stride?: number;
  /** The default is `relu`. */
  activation?: Activation;
}

export interface ConvOptions extends DepthwiseOptions {
  channels: number;
  /** The default is 1. */
  groups?: number;
}

export interface PoolOptions extends Omit<DepthwiseOptions, 'activation'> {
  type: 'max' | 'average';
}

export interface BlockOptions extends DepthwiseOptions {
  type: BlockType;
  /** The default is that of the input. */
  channels?: number;
  /** The inner width of `mbconv` and `fused-mbconv` over their input's, or of `bottleneck` over its output's. */
  expansion?: number;
  /** Adds squeeze-and-excite to `mbconv`, `fused-mbconv` or `separable`: its ratio, or `true` for 0.25. */
  se?: boolean | number;
}

/** Writes a supernet. Every layer pads by half its kernel, and has weights of its own. */
export interface SpaceBuilder {
  /** A convolution, a batch norm and an activation. */
  conv(x: FeatureMap, options: ConvOptions): FeatureMap;
  /** The same with one filter for each channel. */
  depthwise(x: FeatureMap, options?: DepthwiseOptions): FeatureMap;
  pool(x: FeatureMap, options: PoolOptions): FeatureMap;
  /** Scales each channel by a gate. `ratio`, 0.25 by default, is the share of the channels in its hidden layer. */
  squeezeExcite(x: FeatureMap, options?: { ratio?: number }): FeatureMap;
  /** The sum of two maps of one shape. No activation follows by default. */
  add(x: FeatureMap, y: FeatureMap, options?: { activation?: Activation }): FeatureMap;
  /** The channels of maps of one height and width, one after another. */
  concat(maps: readonly FeatureMap[]): FeatureMap;
  /** One of the blocks that a space file can list. */
  block(x: FeatureMap, options: BlockOptions): FeatureMap;
  /** A decision between candidates of one shape, by their labels. One that returns an earlier map is a skip. */
  choice(name: string, candidates: Readonly<Record<string, () => FeatureMap>>): FeatureMap;
  /** Puts `name/` before the names of the layers and choices that `build` makes. */
  scope<T>(name: string, build: () => T): T;
  /**
   * The head that the task needs: global average pooling and a linear layer, with one output for each class or
   * regressed value; or, for a dense task, a few light layers that give those at every position of the input.
   */
  classifier(x: FeatureMap): SpaceOutput;
}

/** The default export of a space module. */
export interface SpaceDefinition {
  /** The default is the name of the file. */
  name?: string;
  /** Where neither `--data` nor `--input` gives it. The default is 1, 28, 28. */
  input?:
    readonly [channels: number, height: number, width: number] | readonly [channels: number, length: number];
  /** Where neither `--data` nor `--classes` gives them. The default is 10. */
  classes?: number;
  /** Is called several times, and must build the same for the same image. */
  build(builder: SpaceBuilder, image: FeatureMap): SpaceOutput;
}

/** Returns its argument. It is there for the types, so a module works without it too. */
export function defineSpace(definition: SpaceDefinition): SpaceDefinition {
  return definition;
}
