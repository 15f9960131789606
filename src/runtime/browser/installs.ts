/** Finds a Chromium on this machine. */
import { existsSync, realpathSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { isFolder } from '../../support/files.js';

export const SWIFTSHADER_MANIFEST = 'vk_swiftshader_icd.json';

const COMMANDS = ['chromium', 'chromium-browser', 'google-chrome-stable', 'google-chrome', 'microsoft-edge'];
const MACOS_APPS = ['Chromium', 'Google Chrome', 'Microsoft Edge'];
const WINDOWS_APPS = [
  'Chromium/Application/chrome.exe',
  'Google/Chrome/Application/chrome.exe',
  'Microsoft/Edge/Application/msedge.exe',
];
/** Linux packages put a script on the PATH, and the browser in one of these. */
const LINUX_FOLDERS = [
  '/usr/lib/chromium',
  '/usr/lib/chromium-browser',
  '/usr/lib64/chromium-browser',
  '/snap/chromium/current/usr/lib/chromium-browser',
  '/opt/google/chrome',
];

function within(folders: (string | undefined)[], names: string[]): string[] {
  return names.flatMap((name) => folders.flatMap((folder) => (folder ? [join(folder, name)] : [])));
}

/** The one that `TRIMTAB_CHROMIUM` names; without that, the first on the PATH or in a usual place. */
export function findChromium(): string | undefined {
  const { TRIMTAB_CHROMIUM, PATH = '', LOCALAPPDATA, ProgramFiles } = process.env;
  const folders = PATH.split(delimiter);
  const candidates = TRIMTAB_CHROMIUM
    ? [TRIMTAB_CHROMIUM, ...within(folders, [TRIMTAB_CHROMIUM])]
    : [
        ...within(folders, COMMANDS),
        ...MACOS_APPS.map((app) => `/Applications/${app}.app/Contents/MacOS/${app}`),
        ...within([LOCALAPPDATA, ProgramFiles, process.env['ProgramFiles(x86)']], WINDOWS_APPS),
      ];
  return candidates.find((path) => existsSync(path) && !isFolder(path));
}

/** The folder of Chromium's software implementation of Vulkan, on Linux. */
export function findSwiftShader(): string | undefined {
  const chromium = findChromium();
  if (!chromium) return undefined;
  const folders = [dirname(realpathSync(chromium)), ...LINUX_FOLDERS];
  return folders.find((folder) => existsSync(join(folder, SWIFTSHADER_MANIFEST)));
}
