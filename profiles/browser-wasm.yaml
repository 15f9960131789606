# WebAssembly SIMD in a browser: a local Chromium, or with --serve the one that opens the page.
format: trimtab-profile
version: 1
name: browser-wasm
runtime: browser
provider: wasm
threads: 1
effort:
  rounds: 20
  sliceMs: 2
