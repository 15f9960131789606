import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    env: { ORT_DISABLE_TELEMETRY: '1' },
    // Generous, because they only catch hangs: no test asserts a speed.
    testTimeout: 300_000,
    hookTimeout: 300_000,
  },
});
