import envPaths from 'env-paths';

/** Where Trimtab keeps what it can make again. */
export function cacheFolder(): string {
  return process.env.TRIMTAB_CACHE_DIR || envPaths('trimtab', { suffix: '' }).cache;
}
