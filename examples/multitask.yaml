# One architecture for three tasks: ten classes of clothes, four coarse groups, and a regression of the mean pixel.
# First write the data: node examples/derive-data.mjs groups ink
# Then run it with:     trimtab search --config examples/multitask.yaml
strategy: interleaved
space: multitask-space.yaml
tasks:
  - clothes=../data/fashion-mnist-sample
  - data/groups.npz
  - data/ink.npz
budget: 70%
search-epochs: 2
arch-every: 3
epochs: 3
