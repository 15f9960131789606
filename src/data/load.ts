import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { formatShape } from '../graph/ops.js';
import { InputError } from '../support/errors.js';
import { isFolder, packagePath } from '../support/files.js';
import type { Dataset, LoadOptions } from './dataset.js';
import { holdsIdx, readIdxFolder } from './idx-folder.js';
import { readImageFolder } from './image-folder.js';
import { imagesUnder, listFolder, type Listing } from './listing.js';

const ARCHIVE = /\.(zip|tar|tgz|tar\.(gz|bz2|xz|zst)|7z|rar)$/i;
const EXPECTED = 'images, in one subfolder for each class, or IDX files such as train-images-idx3-ubyte';

/** Looks through the folders that an archive or torchvision wraps around the files. */
function findIdx(listing: Listing): Listing | undefined {
  if (holdsIdx(listing)) return listing;
  return listing.folders.length === 1 ? findIdx(listing.folders[0]) : undefined;
}

/** Reads a folder of images or of IDX files, or the bundled sample of Fashion-MNIST. */
export async function loadDataset(
  folder = packagePath('data/fashion-mnist-sample'),
  options: LoadOptions = {},
): Promise<Dataset> {
  if (options.shape && options.shape.length !== 3) {
    throw new InputError(
      `Images are channels x height x width, and cannot feed an input of ${formatShape(options.shape)}.`,
    );
  }
  if (existsSync(folder) && !isFolder(folder)) {
    throw new InputError(
      ARCHIVE.test(folder)
        ? `--data ${folder} is an archive. Unpack it, and name the folder.`
        : `--data ${folder} is a file. Name the folder that holds the ${EXPECTED}.`,
    );
  }
  const listing = listFolder(folder);
  const idx = findIdx(listing);
  if (idx) return readIdxFolder(idx, options);
  if (imagesUnder(listing).length > 0) return readImageFolder(listing, options);
  const archive = listing.files.find((name) => ARCHIVE.test(name));
  throw new InputError(
    archive
      ? `The data folder ${folder} has no images, but the archive ${join(folder, archive)}. Unpack it first.`
      : `The data folder ${folder} has no data: expected ${EXPECTED}.`,
  );
}
