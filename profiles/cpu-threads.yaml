# ONNX Runtime's native CPU provider (onnxruntime-node), on every core.
format: trimtab-profile
version: 1
name: cpu-threads
provider: cpu
threads: all
effort:
  rounds: 20
  sliceMs: 4
