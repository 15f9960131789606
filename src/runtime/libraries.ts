/** The libraries that CUDA and TensorRT load. ONNX Runtime names a missing one only in its log. This file runs in browsers too. */

const UNOPENED = /([^\s/]+\.so[.\d]*): cannot open shared object file/;

/** By the start of a library's name. The number in the name of cuFFT or cuRAND is not that of CUDA. */
const SOURCES: [RegExp, (major: string) => string][] = [
  [/^libonnxruntime_providers/, () => 'the download of the provider'],
  [/^libcuda\./, () => "NVIDIA's driver"],
  [/^libcudnn/, (major) => `cuDNN ${major}`],
  [/^libnv(infer|onnxparser)/, (major) => `TensorRT ${major}`],
  [/^lib(cudart|cublas|nvrtc)/, (major) => `CUDA ${major}`],
  [/^libcu/, () => 'the CUDA toolkit'],
];

/** Says which library could not be opened, if the log tells. */
export function missingLibrary(log: string): string | undefined {
  const name = UNOPENED.exec(log)?.[1];
  if (!name) return undefined;
  const source = SOURCES.find(([pattern]) => pattern.test(name))?.[1](/\.so\.(\d+)/.exec(name)?.[1] ?? '');
  return `${name} was not found${source ? `, which comes with ${source.trim()}` : ''}`;
}
