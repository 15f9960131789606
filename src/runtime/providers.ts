/** What differs between ONNX Runtime's execution providers. This file runs in browsers too. */

export interface ProviderTraits {
  /** A GPU or NPU, which leaves the nodes that it cannot run to the CPU. */
  isAccelerator: boolean;
  inBrowsers?: true;
  /** The fields of a profile's `providerOptions` that the JavaScript binding passes on. It ignores the rest. */
  options?: readonly string[];
  /** The provider that takes what this one cannot, before the CPU does. */
  backedBy?: string;
  sessionOptions?: { enableMemPattern: boolean };
  /** How long loading or running one model may take, unless the profile says. */
  timeoutSeconds: number;
  /** What to do where it is absent in Node. */
  advice: string;
}

const CUDA_LIBRARIES = '"ONNXRUNTIME_NODE_INSTALL=1 node node_modules/onnxruntime-node/script/install"';

const TRAITS = {
  cpu: {
    isAccelerator: false,
    timeoutSeconds: 120,
    advice:
      'onnxruntime-node has binaries for Linux and Windows on x64 and arm64, and for macOS on arm64. ' +
      'There, install it again; elsewhere, use --profile wasm.',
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
    advice:
      'It needs Linux on x64 with an NVIDIA GPU. Install CUDA 12 and cuDNN 9, ' +
      `and fetch the provider with ${CUDA_LIBRARIES}.`,
  },
  tensorrt: {
    isAccelerator: true,
    options: ['deviceId'],
    backedBy: 'cuda',
    // Building an engine tries out many implementations of each layer.
    timeoutSeconds: 1800,
    advice:
      'It needs Linux on x64 with an NVIDIA GPU. Install CUDA 12, cuDNN 9 and TensorRT 10, ' +
      `and fetch the provider with ${CUDA_LIBRARIES}.`,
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
