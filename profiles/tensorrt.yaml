# NVIDIA GPUs through TensorRT, on Linux x64. What TensorRT cannot run goes to CUDA.
format: trimtab-profile
version: 1
name: tensorrt
provider: tensorrt
threads: 1
effort:
  rounds: 20
  sliceMs: 10
