# Classifies 1-D signals: each image of the bundled sample, shrunk to 16x16 and read row by row as 256 floats.
# First write the data: node examples/derive-data.mjs sequence --size 16
# Then run it with:     trimtab search --config examples/sequence.yaml
space: mobilenet
data: data/sequence.npz
budget: 50%
search-epochs: 2
epochs: 3
