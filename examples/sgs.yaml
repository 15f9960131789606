# A search whose supernet and final network both train with spatial gradient scaling, on the bundled sample.
# Run it with: trimtab search --config examples/sgs.yaml
space: mobilenet
budget: 50%
search-epochs: 2
epochs: 4
sgs: true
