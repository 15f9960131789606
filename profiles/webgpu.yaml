# WebGPU in onnxruntime-node: on the GPU, or on Chromium's software adapter where Linux has none.
format: trimtab-profile
version: 1
name: webgpu
provider: webgpu
threads: 1
effort:
  rounds: 20
  sliceMs: 10
