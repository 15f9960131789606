/** This file runs in browsers too. */
import type { Device } from './device.js';

const SOFTWARE = /swiftshader|llvmpipe|lavapipe|microsoft basic|hyper-v video|\bwarp\b/i;

/** The device's record of an adapter that is one of `names`. */
export function adapterOf(names: string[]): Pick<Device, 'adapter' | 'softwareAdapter'> {
  if (names.length === 0) return { softwareAdapter: false };
  return { adapter: names.join(' or '), softwareAdapter: names.every((name) => SOFTWARE.test(name)) };
}
