# ONNX Runtime's native CPU provider (onnxruntime-node).
format: trimtab-profile
version: 1
name: cpu
provider: cpu
threads: 1
effort:
  rounds: 20
  sliceMs: 2
