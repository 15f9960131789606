// Gathers the public types into one file, so that a user's compiler never reads those of tfjs or ONNX Runtime.
import { dts } from 'rollup-plugin-dts';

export default {
  input: 'dist/index.d.ts',
  output: { file: 'dist/api.d.ts' },
  plugins: [dts()],
  external: /^node:/,
  treeshake: { moduleSideEffects: false },
};
