/** The example in Python follows the manifest's steps, and must give the pixels that training sees. */
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import sharp from 'sharp';
import { expect, test } from 'vitest';
import { decoderFor } from '../../src/data/images/decode.js';
import { converted } from '../../src/data/pixels/convert.js';
import { packagePath } from '../../src/support/files.js';
import { mean } from '../../src/support/numbers.js';
import { scratch } from '../helpers/files.js';
import { need } from '../helpers/tools.js';

const SHAPE = [3, 48, 64];
/** Odd and even margins on both sides, each reduction of a JPEG, enlarging, and enlarging of one side alone. */
const SIZES = ['150x100', '131x160', '203x151', '320x240', '375x500', '701x443', '41x50', '101x40'];

/** Waves of about 8 pixels at the final size, on which a shift of half a pixel shows clearly. */
async function waves(size, extension) {
  const [width, height] = size.split('x').map(Number);
  const rate = 0.8 * Math.min(1, Math.max(SHAPE[2] / width, SHAPE[1] / height));
  const pixels = Uint8Array.from({ length: width * height }, (_, at) =>
    Math.round(128 + 60 * Math.sin(rate * (at % width)) + 60 * Math.sin(rate * Math.floor(at / width))),
  );
  const path = scratch(`${size}.${extension}`);
  await sharp(pixels, { raw: { width, height, channels: 1 } }).toFile(path);
  return path;
}

test('Pillow prepares an image as training does', async ({ skip }) => {
  const python = need('Pillow', skip);
  const code = readFileSync(packagePath('examples/prepare-image.py'), 'utf8');
  const paths = await Promise.all(SIZES.flatMap((size) => [waves(size, 'png'), waves(size, 'jpg')]));
  const program = `${code}\nimport sys\nfor path in sys.argv[1:]: sys.stdout.buffer.write(covered(path, 64, 48).tobytes())`;
  const prepared = execFileSync(python, ['-c', program, ...paths]);
  const decode = await decoderFor(SHAPE);
  for (const [index, path] of paths.entries()) {
    const seen = [...converted(await decode(path), SHAPE)];
    const errors = seen.map((value, at) => Math.abs(value - prepared[index * seen.length + at]));
    expect.soft(mean(errors), path).toBeLessThan(2);
  }
});
