/** What the operating system says of this machine. */
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { arch, availableParallelism, cpus, platform } from 'node:os';
import { ifPossible } from '../support/errors.js';
import { range, sum } from '../support/numbers.js';
import type { Device } from './device.js';
import type { Profile } from './profile.js';

/** The extensions for which ONNX Runtime has kernels of their own, as Linux names them. */
const INSTRUCTION_SETS = [
  ...['avx', 'avx2', 'avx_vnni', 'avx512f', 'avx512_vnni', 'amx_tile'],
  ...['asimd', 'asimdhp', 'asimddp', 'i8mm', 'bf16', 'sve', 'sme'],
];
const MACOS_NAMES: Record<string, string> = {
  avx1_0: 'avx',
  avx2_0: 'avx2',
  neon: 'asimd',
  feat_fp16: 'asimdhp',
  feat_dotprod: 'asimddp',
};
const QUERY_TIMEOUT_MS = 10_000;

/** No lines, if the command is absent or fails. */
function linesOf(command: string, ...args: string[]): string[] {
  const { status, stdout } = spawnSync(command, args, { encoding: 'utf8', timeout: QUERY_TIMEOUT_MS });
  return status === 0 ? stdout.split(/\s*\n\s*/).filter(Boolean) : [];
}

function powerShell(command: string): string[] {
  return linesOf('powershell', '-NoProfile', '-Command', command);
}

function cpuFlags(): string[] {
  if (platform() === 'darwin') {
    return linesOf('/usr/sbin/sysctl', 'hw.optional').map((line) => {
      const name = /(\w+): 1$/.exec(line)?.[1].toLowerCase() ?? '';
      return MACOS_NAMES[name] ?? name.replace('feat_', '');
    });
  }
  try {
    return /^(?:flags|Features)\s*: (.*)$/m.exec(readFileSync('/proc/cpuinfo', 'utf8'))?.[1].split(' ') ?? [];
  } catch {
    return [];
  }
}

function cpuName(): string {
  return cpus()[0]?.model.trim() ?? 'unknown';
}

export function thisMachine(): Pick<Device, 'cpu' | 'platform' | 'cores' | 'instructionSets'> {
  const flags = cpuFlags();
  return {
    cpu: cpuName(),
    platform: `${platform()}-${arch()}`,
    cores: cpus().length || availableParallelism(),
    ...(flags.length > 0 && { instructionSets: INSTRUCTION_SETS.filter((name) => flags.includes(name)) }),
  };
}

/** On Linux: the cores of the logical CPUs that this process may run on. `read` gives the text of a file. */
export function allowedCores(read: (path: string) => string): number {
  const spans = /^Cpus_allowed_list:\s*(\S+)/m.exec(read('/proc/self/status'))![1].split(',');
  const allowed = spans.flatMap((span) => {
    const [first, last = first] = span.split('-').map(Number);
    return range(last - first + 1).map((offset) => first + offset);
  });
  // The list may name CPUs that are offline, which have no topology.
  const siblings = allowed.flatMap(
    (cpu) => ifPossible(() => read(`/sys/devices/system/cpu/cpu${cpu}/topology/thread_siblings_list`)) ?? [],
  );
  return new Set(siblings).size;
}

function countCores(): number | undefined {
  if (platform() === 'darwin') return Number(linesOf('/usr/sbin/sysctl', '-n', 'hw.physicalcpu')[0]);
  if (platform() === 'win32')
    return sum(powerShell('(Get-CimInstance Win32_Processor).NumberOfCores').map(Number));
  return ifPossible(() => allowedCores((path) => readFileSync(path, 'utf8')));
}

/** What `threads: all` means. ONNX Runtime's own default counts these too: two threads of one core share its vector units. */
export function physicalCores(): number {
  return Math.min(availableParallelism(), countCores() || Infinity);
}

/** With this, the Vulkan loader logs the device that it opens. */
export const VULKAN_LOGGING = { VK_LOADER_DEBUG: 'driver' };

/**
 * onnxruntime-node does not name its adapter, so the system is asked. Windows can only list all that it has.
 * `log` is what the runtime wrote while it opened the device.
 */
export function adapterNames({ provider, providerOptions }: Profile, log: string): string[] {
  if (provider === 'cuda' || provider === 'tensorrt') {
    const index = providerOptions.deviceId ?? 0;
    const id = process.env.CUDA_VISIBLE_DEVICES?.split(',')[index] ?? index;
    return linesOf('nvidia-smi', '--query-gpu=name', '--format=csv,noheader', `--id=${id}`);
  }
  if (platform() === 'darwin') return [cpuName()];
  if (platform() === 'win32') return powerShell('(Get-CimInstance Win32_VideoController).Name');
  // A loader that is too old to name the device still names the drivers that it was given.
  const name = /Using "(.+)" with driver/.exec(log) ?? /(swiftshader)/i.exec(log);
  return name ? [name[1]] : [];
}
