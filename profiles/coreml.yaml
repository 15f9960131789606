# Apple silicon through Core ML, which chooses among the Neural Engine, the GPU and the CPU.
format: trimtab-profile
version: 1
name: coreml
provider: coreml
providerOptions:
  coreMlFlags: 0x10 # MLProgram
threads: 1
effort:
  rounds: 20
  sliceMs: 10
