/** The training backends. This file does not load tfjs. */
export const BACKEND_NAMES = ['tfjs-node-gpu', 'tfjs-node', 'builtin', 'native', 'wasm'] as const;

export type BackendName = (typeof BACKEND_NAMES)[number];
