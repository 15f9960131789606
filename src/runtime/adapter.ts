/** This file runs in browsers too. */
import type { Device } from './device.js';

const SOFTWARE = /swiftshader|llvmpipe|lavapipe|microsoft basic|hyper-v video|\bwarp\b/i;

const OR = ' or ';

/** The device's record of an adapter that is one of `names`. */
export function adapterOf(names: string[]): Pick<Device, 'adapter' | 'softwareAdapter'> {
  if (names.length === 0) return { softwareAdapter: false };
  return { adapter: names.join(OR), softwareAdapter: names.every((name) => SOFTWARE.test(name)) };
}

/** Whether the record names one adapter, and not the several of which the runtime took one. */
export function isAdapterKnown({ adapter }: Device): boolean {
  return adapter !== undefined && !adapter.includes(OR);
}
