/** Names of files that another machine chose. None can leave the folder that it is put in, on any system. */
import { win32 } from 'node:path';

const MOST_LENGTH = 1024;
/** Windows opens a device for these, in any folder and with any extension. */
const DEVICE = /^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i;
/** Windows reads a colon as a drive or a stream, and drops a dot or a space at the end of a name. */
const MISREAD = /:|[. ](\/|$)/;

export function isPlainName(name: string): boolean {
  const isOdd = process.platform === 'win32' && (DEVICE.test(name) || name.includes(':'));
  return !isOdd && Buffer.byteLength(name) <= 255 && !/^[. ]*$|[/\\\p{Cc}]/u.test(name);
}

/** Plain names with slashes between them. */
export function isPlainPath(path: string): boolean {
  return path.length <= MOST_LENGTH && !win32.parse(path).root && path.split('/').every(isPlainName);
}

/** A plain path that names the same file on every system. Data need not have one: `12:30.png` is fine on Linux. */
export function isPortablePath(path: string): boolean {
  return isPlainPath(path) && !MISREAD.test(path);
}
