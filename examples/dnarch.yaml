# Learns the kernel sizes, resolutions, widths and depth of a network, on the bundled sample at 14 x 14 pixels.
# The first run profiles this machine. Run it with: trimtab search --config examples/dnarch.yaml
strategy: dnarch
space: ccnn
input: 1x14x14
budget: 70% # of the base network's latency
search-epochs: 4
batch-size: 32
