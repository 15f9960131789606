# NVIDIA GPUs through CUDA and cuDNN, on Linux x64.
format: trimtab-profile
version: 1
name: cuda
provider: cuda
threads: 1
effort:
  rounds: 20
  sliceMs: 10
