import { defineConfig } from 'vitest/config';

/** Installs need the registry and take minutes, so they are no part of `npm test`. */
export default defineConfig({
  test: {
    include: ['test/package/*.check.ts'],
    env: { ORT_DISABLE_TELEMETRY: '1' },
    testTimeout: 1_200_000,
    // Removing two installs takes a slow disk longer than the usual ten seconds.
    hookTimeout: 300_000,
  },
});
