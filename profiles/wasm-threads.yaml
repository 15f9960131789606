# ONNX Runtime's WebAssembly SIMD provider (onnxruntime-web) inside Node, on every core.
format: trimtab-profile
version: 1
name: wasm-threads
provider: wasm
threads: all
effort:
  rounds: 20
  sliceMs: 4
