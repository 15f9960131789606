# The wasm profile for models that are quantised to int8. See docs/deploying.md.
format: trimtab-profile
version: 2
name: wasm-int8
provider: wasm
threads: 1
precision: int8
effort:
  rounds: 20
  sliceMs: 2
