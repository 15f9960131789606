/** What a reader must know before trusting a table's times. */
import type { Device } from '../runtime/device.js';
import type { Content } from './html.js';
import { caution } from './parts.js';
import { counted } from './words.js';

export function adapterCaution(
  device: Partial<Pick<Device, 'softwareAdapter'>> | undefined,
  profile: string,
): Content {
  return (
    device?.softwareAdapter &&
    caution(
      `${profile} ran on a software adapter, which emulates a GPU on the CPU. Its times say nothing of a real GPU.`,
    )
  );
}

export function fallbackCaution(count: number, noun: string): Content {
  return (
    count > 0 &&
    caution(
      `The accelerator left ${counted(count, noun)} to the CPU, wholly or in part. The tables mark which.`,
    )
  );
}

export function fallbackRemark(ops: string[] | undefined): string | undefined {
  return ops && `on the CPU: ${ops.join(', ')}`;
}
