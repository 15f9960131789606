/** Writes the reference of flags. Usage: npm run docs:flags */
import { packagePath } from '../src/support/files.js';
import { writeAtomic } from '../src/support/write.js';
import { FLAGS_PAGE, flagsPage } from './docs/flags.js';

writeAtomic(packagePath(FLAGS_PAGE), await flagsPage());
