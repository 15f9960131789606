# Learns operations in the place of LeNet's two convolutions, on images whose rows and columns are shuffled.
# First write the data: node examples/derive-data.mjs permuted
# Then run it with:     trimtab search --config examples/xd.yaml
strategy: xd
backbone: lenet
data: data/permuted.npz
# A shift means nothing once neighbours are apart.
augment: none
search-epochs: 5
warmup: 0.1
xd-depth: 1
