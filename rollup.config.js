// Gathers the types of each entry point into one file, so that a user's compiler never reads those of tfjs or
// ONNX Runtime.
import { dts } from 'rollup-plugin-dts';

export default ['dist', 'dist/estimators'].map((folder) => ({
  input: `${folder}/index.d.ts`,
  output: { file: `${folder}/api.d.ts` },
  plugins: [dts()],
  external: /^node:/,
  treeshake: { moduleSideEffects: false },
}));
