# DirectX 12 GPUs through DirectML, on Windows.
format: trimtab-profile
version: 1
name: dml
provider: dml
threads: 1
effort:
  rounds: 20
  sliceMs: 10
