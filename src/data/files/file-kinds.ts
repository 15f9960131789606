/** Which files in a folder are images, which are strays that need no mention, and which are neither. */
import { closeSync, openSync, readSync } from 'node:fs';
import { join } from 'node:path';

/** Also formats that sharp cannot decode, so that such images count as unreadable. */
export const IMAGE = /\.(jpe?g|jpe|jfif|png|webp|gif|tiff?|avif|hei[cf]|bmp|p[bgpn]m|jp2|jxl)$/i;

const STRAY_NAME = /^(readme|licen[cs]e|copying|notice|changelog|makefile|(md5|sha\d+)sums|icon\r)$/i;
const STRAY_ENDING =
  /(\.(db|ini|lnk|url|txt|md|rst|pdf|docx?|html?|log|jsonl?|xml|xmp|aae|ya?ml|toml|cfg|[ct]sv|xlsx?|np[yz]|mat|pkl|pth?|onnx|cache|py|ipynb|sh|md5|sha\d+|zip|tar|t?gz)|[:\uf03a]Zone\.Identifier)$/i;
/** Backups would repeat an image, and a camera's raw file passes for a TIFF of its own thumbnail. */
const NEVER_READ =
  /(~|\.(bak|old|orig|tmp|part|crdownload|thm|dng|cr2|nef|nrw|arw|sr2|pef|srw|3fr|erf|dcm)|_original)$/i;

const SIGNATURE_BYTES = 12;
/** In hexadecimal. */
const SIGNATURES = {
  jpeg: /^ffd8ff/,
  png: /^89504e47/,
  gif: /^47494638/,
  webp: /^52494646.{8}57454250/,
  tiff: /^(49492[ab]00|4d4d002[ab])/,
  avif: /^.{8}66747970617669(66|73)/,
};

export function formatOf(bytes: Buffer): string | undefined {
  const start = bytes.toString('hex', 0, SIGNATURE_BYTES);
  return Object.entries(SIGNATURES).find(([, signature]) => signature.test(start))?.[0];
}

function startsAsImage(path: string): boolean {
  let file: number | undefined;
  try {
    file = openSync(path, 'r');
    const start = Buffer.alloc(SIGNATURE_BYTES);
    readSync(file, start);
    return formatOf(start) !== undefined;
  } catch {
    return false;
  } finally {
    if (file !== undefined) closeSync(file);
  }
}

/** Opens the file only where its name does not tell. */
export function kindOfFile(folder: string, name: string): 'image' | 'stray' | 'unknown' {
  if (IMAGE.test(name)) return 'image';
  if (STRAY_NAME.test(name) || STRAY_ENDING.test(name)) return 'stray';
  return !NEVER_READ.test(name) && startsAsImage(join(folder, name)) ? 'image' : 'unknown';
}
