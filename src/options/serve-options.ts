/** The options with which `profile-device` and `measure` run on another device: in its browser, or on its workers. */
import type { z } from 'zod';
import { defaultProfile } from '../runtime/fallback.js';
import { atPrecision, loadProfile, type Profile } from '../runtime/profile.js';
import { withTarget, type Placed, type ServeOptions, type Target } from '../runtime/target.js';
import { InputError } from '../support/errors.js';
import { readBytes } from '../support/files.js';
import type { OnProgress } from '../support/progress.js';
import { flag, kebabCase, path, text, whole } from './options.js';
import { deviceName, fleetOptions, isRemote, placed } from './sites.js';

const DEFAULT_HOST = '127.0.0.1';
const DEFAULT_WAIT_SECONDS = 600;

/** All but `serve` lack a default, so that one given without it can be refused. */
export const serveOptions = {
  serve: flag.default(false).describe('Print a URL, and measure in the browser that opens it'),
  host: text('an address or a name')
    .optional()
    .describe(`Address to serve on; 0.0.0.0 is all of them [default: ${DEFAULT_HOST}]`),
  port: whole(0, 65_535).optional().describe('Port to serve on [default: a free one]'),
  cert: path.optional().describe('Certificate in PEM, to serve HTTPS'),
  key: path.optional().describe("The certificate's private key"),
  wait: whole(1, 86_400)
    .optional()
    .describe(`Seconds to wait for the browser [default: ${DEFAULT_WAIT_SECONDS}]`),
  deviceName: text('a name')
    .optional()
    .describe('Name to record for the device, which browsers seldom reveal'),
};

export const deviceOptions = {
  ...fleetOptions,
  device: deviceName.optional().describe('Device of the queue whose workers measure'),
};

type Given = z.output<z.ZodObject<typeof serveOptions & typeof deviceOptions>>;

function checkServable({ name, runtime }: Profile): void {
  if (runtime === 'browser') return;
  throw new InputError(
    `--serve measures in a browser, but the profile ${name} runs in Node. ` +
      'Use browser-wasm, browser-webgpu, or a file with "runtime: browser".',
  );
}

/**
 * What `withTarget` needs. `chosen` is the profile that the user named, or that their table has. Without one, it
 * is `browser-wasm` for `--serve`, and otherwise the default.
 */
export function resolveTarget(
  options: Given & Partial<Pick<Profile, 'precision'>>,
  chosen?: Profile,
): { profile: Placed; serve?: ServeOptions } {
  const { serve, host = DEFAULT_HOST, port = 0, cert, key, wait = DEFAULT_WAIT_SECONDS, device } = options;
  if (options.queue && !device)
    throw new InputError('--queue needs --device, the name of the device. "trimtab workers" lists them.');
  if (serve && device) throw new InputError('--serve and --device each name a device. Give one of them.');
  const profile = atPrecision(
    chosen ??
      (serve ? loadProfile('browser-wasm') : isRemote(device) ? loadProfile('cpu') : defaultProfile()),
    options.precision,
  );
  if (!serve) {
    const names = Object.keys(serveOptions) as (keyof Given)[];
    const stray = names.find((name) => name !== 'serve' && options[name] !== undefined);
    if (stray) throw new InputError(`--${kebabCase(stray)} has no effect without --serve.`);
    return { profile: placed(profile, options, device) };
  }
  checkServable(profile);
  if (!cert !== !key) throw new InputError('HTTPS needs both --cert and --key.');
  const tls =
    cert && key ? { cert: readBytes(cert, 'certificate'), key: readBytes(key, 'private key') } : undefined;
  return { profile, serve: { host, port, tls, waitMs: 1000 * wait, deviceName: options.deviceName } };
}

/** Starts the target. The progress that `use` reports shows on a browser's page too. */
export function withShownProgress<T>(
  { profile, serve }: ReturnType<typeof resolveTarget>,
  onProgress: OnProgress,
  use: (target: Target, onProgress: OnProgress) => Promise<T>,
): Promise<T> {
  const shown =
    (target: Target): OnProgress =>
    (event) => {
      target.show(event);
      onProgress(event);
    };
  return withTarget(profile, (target) => use(target, shown(target)), { serve, onProgress });
}
