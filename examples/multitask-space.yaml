# A narrow space, in which the many passes of an interleaved search stay quick.
format: trimtab-space
version: 1
name: narrow
input: 1x28x28
classes: 10

stem: { channels: 8, stride: 2 }

candidates:
  - { type: mbconv, kernel: [3, 5], expansion: [2, 4] }
  - skip

stages:
  - { channels: 16, blocks: 2, stride: 2 }
  - { channels: 24, blocks: 2, stride: 2 }

head: { channels: 64 }
