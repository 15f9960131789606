/** What `--strategy xd` found. Each target's `originalMs` is the backbone, timed in the same rounds as the result. */
export interface XdFindings {
  backbone: { name: string; params: number; macs: number };
  /** Of K, L and M. */
  depth: number[];
  layers: {
    name: string;
    /** Of its K-matrices, for each axis. */
    size: number[];
    /** The Euclidean distance of its parameters from the convolution's, relative to the size of those. */
    moved: number;
  }[];
  /** The chosen layers for which the budgets had no room. */
  left: string[];
}
