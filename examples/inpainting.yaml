# Searches the autoencoder of PDAS for one that fills in the centre of the bundled sample's images.
# Run it with: trimtab search --config examples/inpainting.yaml
space: autoencoder
task: inpainting
mask: centre
strategy: pdas
budget: 30%
search-epochs: 2
epochs: 2
