/** What differs between ONNX Runtime's execution providers. This file runs in browsers too. */

export interface ProviderTraits {
  /** A GPU or NPU, which leaves the nodes that it cannot run to the CPU. */
  isAccelerator: boolean;
  inBrowsers?: true;
  /** The fields of a profile's `providerOptions` that the JavaScript binding passes on. It ignores the rest. */
  options?: readonly string[];
  /** The provider that takes what this one cannot, before the CPU does. */
  backedBy?: string;
  /** It opens libraries of its own when it starts, of which any may be missing. */
  opensLibraries?: true;
  /** It builds an engine for each model that it loads, which takes seconds to minutes. */
  buildsEngines?: true;
  sessionOptions?: { enableMemPattern: boolean };
  /** How long loading or running one model may take, unless the profile says. */
  timeoutSeconds: number;
  /** What to do where it is absent in Node. */
  advice: string;
}

/** That installer still calls its download `cuda12`, but since ONNX Runtime 1.27 it is built for CUDA 13. */
const nvidiaAdvice = (libraries: string): string =>
  `It needs Linux on x64 with an NVIDIA GPU. There, install ${libraries} where the loader finds them (LD_LIBRARY_PATH), ` +
  'and fetch the provider with "ONNXRUNTIME_NODE_INSTALL=1 node node_modules/onnxruntime-node/script/install".';

const TRAITS = {
  cpu: {
    isAccelerator: false,
    timeoutSeconds: 120,
    advice: '--profile wasm works without it.',
  },
  wasm: {
    isAccelerator: false,
    inBrowsers: true,
    timeoutSeconds: 120,
    advice: 'It needs the onnxruntime-web package, and a CPU with SSE4.1 or NEON.',
  },
  webgpu: {
    isAccelerator: true,
    inBrowsers: true,
    options: ['preferredLayout'],
    // A software adapter takes about a second to compile each shader.
    timeoutSeconds: 600,
    advice:
      "It needs Windows, macOS on arm64, or Linux on x64 with the GPU's Vulkan driver and libvulkan1. " +
      'On Linux without a GPU, install Chromium, whose software adapter is then used.',
  },
  cuda: {
    isAccelerator: true,
    options: ['deviceId'],
    timeoutSeconds: 300,
    opensLibraries: true,
    advice: nvidiaAdvice('CUDA 13 and cuDNN 9'),
  },
  tensorrt: {
    isAccelerator: true,
    options: ['deviceId'],
    backedBy: 'cuda',
    // Building an engine tries out many implementations of each layer.
    timeoutSeconds: 1800,
    opensLibraries: true,
    buildsEngines: true,
    advice: nvidiaAdvice('CUDA 13, cuDNN 9 and TensorRT 10'),
  },
  dml: {
    isAccelerator: true,
    options: ['deviceId'],
    sessionOptions: { enableMemPattern: false },
    timeoutSeconds: 300,
    advice:
      "It needs Windows with a DirectX 12 GPU. There, install the GPU's driver; DirectML itself is bundled.",
  },
  coreml: {
    isAccelerator: true,
    options: ['coreMlFlags'],
    timeoutSeconds: 600,
    advice:
      'It needs a Mac with Apple silicon. There, install the arm64 build of Node.js; Core ML is bundled.',
  },
} satisfies Record<string, ProviderTraits>;

export type Provider = keyof typeof TRAITS;
export const PROVIDERS: Record<Provider, ProviderTraits> = TRAITS;
