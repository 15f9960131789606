# The cpu profile for models that are quantised to int8. See docs/deploying.md.
format: trimtab-profile
version: 2
name: cpu-int8
provider: cpu
threads: 1
precision: int8
effort:
  rounds: 20
  sliceMs: 2
