export interface NumpyValues {
  shape: number[];
  values: Uint8Array | Int32Array | Float32Array | Float64Array;
}

export interface Sizes {
  /** The side of the images, up to 28. */
  size?: number;
  count?: number;
  testCount?: number;
}

export const NAMES: string[];
export function permutationOf(size: number): number[];
export function derive(name: string, sizes?: Sizes): Record<`${'x' | 'y'}_${'train' | 'test'}`, NumpyValues>;
export function npz(arrays: Record<string, NumpyValues>): Buffer;
export function writeDerived(name: string, folder: string, sizes?: Sizes): string;
