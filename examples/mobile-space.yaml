# A MobileNetV3-like space for small images:
#   trimtab search --space examples/mobile-space.yaml --budget 50%
format: trimtab-space
version: 1
name: mobile
input: 1x28x28
classes: 10

stem: { channels: 16, stride: 2 }

# For every stage that lists none of its own. A list gives a candidate for each of its values.
candidates:
  - { type: mbconv, kernel: [3, 5], expansion: [2, 4], se: [false, true] }
  - skip

stages:
  - channels: 16
    blocks: 2
    candidates:
      - { type: fused-mbconv, expansion: [1, 2] }
      - { type: separable, kernel: [3, 5] }
      - residual
      - skip
  - { channels: 32, blocks: 2, stride: 2 }
  - { channels: 64, blocks: 2, stride: 2, activation: hardswish }

head: { channels: 128, activation: hardswish }
