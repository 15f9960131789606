/** What a browser reveals of its device. This file runs in browsers. */
import { adapterOf } from '../adapter.js';
import type { Device } from '../device.js';

/** The parts of `navigator` that not every browser has. */
interface Extras {
  userAgentData?: {
    getHighEntropyValues(hints: string[]): Promise<{ model?: string; architecture?: string }>;
  };
}

/** The part of a `GPUDevice` that names it. */
interface Gpu {
  adapterInfo?: { vendor: string; architecture: string; description: string; isFallbackAdapter?: boolean };
}

/** In order, since each browser also claims to be those after it. */
const BROWSERS = {
  Edge: /Edg\w*\/(\d+)/,
  'Samsung Internet': /SamsungBrowser\/(\d+)/,
  Firefox: /(?:Firefox|FxiOS)\/(\d+)/,
  Chrome: /(?:Chrome|CriOS)\/(\d+)/,
  Safari: /Version\/(\d+)/,
};
const PLATFORMS = {
  android: /Android/,
  ios: /iPhone|iPad/,
  chromeos: /CrOS/,
  darwin: /Macintosh/,
  win32: /Windows/,
  linux: /Linux/,
};

function firstMatch(patterns: Record<string, RegExp>): string {
  for (const [name, pattern] of Object.entries(patterns)) {
    const match = pattern.exec(navigator.userAgent);
    if (match) return [name, ...match.slice(1)].join(' ');
  }
  return 'unknown';
}

export function coresOfBrowser(): number {
  return navigator.hardwareConcurrency || 1;
}

export async function identify(gpu: Gpu | undefined): Promise<Omit<Device, 'runtime'>> {
  const { model, architecture } =
    (await (navigator as Extras).userAgentData?.getHighEntropyValues(['model', 'architecture'])) ?? {};
  const info = gpu?.adapterInfo;
  const name = info && [info.vendor, info.architecture, info.description].filter(Boolean).join(' ');
  return {
    cpu: model || 'unknown CPU',
    platform: [firstMatch(PLATFORMS), architecture].filter(Boolean).join('-'),
    cores: coresOfBrowser(),
    browser: firstMatch(BROWSERS),
    ...adapterOf(name ? [name] : []),
    ...(info?.isFallbackAdapter && { softwareAdapter: true }),
  };
}
