# ONNX Runtime's WebAssembly SIMD provider (onnxruntime-web), as browsers run it, here inside Node.
format: trimtab-profile
version: 1
name: wasm
provider: wasm
threads: 1
effort:
  rounds: 20
  sliceMs: 2
