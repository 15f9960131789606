// A space with a block that no space file can list:
//   trimtab search --space examples/inception-space.mjs --budget 50%

/** Three branches side by side, merged and added to their input. */
function inception(b, x) {
  const channels = x.channels / 2;
  const branches = b.concat([
    b.conv(x, { channels, kernel: 1 }),
    b.depthwise(b.conv(x, { channels, kernel: 1 }), { kernel: 5 }),
    b.conv(b.pool(x, { type: 'max' }), { channels, kernel: 1 }),
  ]);
  const merged = b.conv(branches, { channels: x.channels, kernel: 1, activation: 'none' });
  return b.add(merged, x, { activation: 'relu' });
}

/** @type {import('trimtab').SpaceDefinition} */
export default {
  name: 'inception',
  build(b, image) {
    let x = b.scope('stem', () => b.conv(image, { channels: 16, stride: 2 }));
    for (const channels of [32, 64]) {
      x = b.choice(`reduce${channels}`, {
        separable: () => b.block(x, { type: 'separable', channels, stride: 2 }),
        dense: () => b.conv(x, { channels, stride: 2 }),
      });
      for (const letter of ['a', 'b']) {
        x = b.choice(`mix${channels}${letter}`, {
          inception: () => inception(b, x),
          mbconv: () => b.block(x, { type: 'mbconv', expansion: 3, se: true }),
          residual: () => b.block(x, { type: 'residual' }),
          skip: () => x,
        });
      }
    }
    return b.classifier(x);
  },
};
