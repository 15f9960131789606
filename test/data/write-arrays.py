"""Has NumPy write the files that numpy.test.ts reads, into the folder that is named."""
import json
import os
import sys
import zipfile

import numpy as np

os.chdir(sys.argv[1])
random = np.random.RandomState(0)
save, savez = np.save, np.savez

# Colour images of 6x8 and 6x6 that vary smoothly, as pictures do.
rows, columns = np.mgrid[:6, :8]
x = (random.randint(0, 120, (40, 1, 1, 3)) + (6 * rows + 14 * columns)[..., None]).astype('u1')
y = np.arange(40) % 3
grey, square = x[..., 0], x[:, :, :6]
json.dump(
    {name: [f"{label}:{','.join(map(str, image.ravel()))}" for image, label in zip(images, y, strict=True)]
     for name, images in dict(colour=x, grey=grey, square=square, greySquare=square[..., 0]).items()},
    open('expected.json', 'w'),
)

def folder(name):
    os.makedirs(name)
    return name + '/'

keras = dict(x_train=x[:30], y_train=y[:30, None], x_test=x[30:], y_test=y[30:, None])
savez('keras', **keras)
np.savez_compressed('compressed', **keras)
savez('camel', trainX=x[:30], trainY=y[:30], Xtest=x[30:], ytest=y[30:])
savez('medmnist', **{f'{split}_{kind}': values[part]
                     for kind, values in dict(images=grey, labels=y[:, None].astype('u1')).items()
                     for split, part in dict(train=slice(25), val=slice(25, 30), test=slice(30, 40)).items()})
for name, values in keras.items():
    os.makedirs('loose', exist_ok=True)
    save(f'loose/{name}', values)
for split, part in dict(train=slice(30), test=slice(30, 40)).items():
    for name in ['pair', 'kmnist', f'nested/{split}']:
        os.makedirs(name, exist_ok=True)
    savez(f'pair/{split}', images=x[part], labels=y[part])
    savez(f'kmnist/kmnist-{split}-imgs', x[part])
    savez(f'kmnist/kmnist-{split}-labels', y[part])
    save(f'nested/{split}/images', x[part])
    save(f'nested/{split}/labels', y[part])
# Makes zipfile write the records of an archive over 4 GB.
limit, zipfile.ZIP64_LIMIT = zipfile.ZIP64_LIMIT, 100
savez('zip64', **keras)
zipfile.ZIP64_LIMIT = limit

names = np.array(['ant', 'bee', 'éléphant'])
for name, (images, labels) in {
    'nchw': (x.transpose(0, 3, 1, 2).copy(), y),
    'fortran': (np.asfortranarray(x), y),
    'fortran-floats': (np.asfortranarray(x.transpose(0, 3, 1, 2) / 255).astype('>f8'), np.asfortranarray(np.eye(3)[y])),
    'big-endian': (x.astype('>i4'), y.astype('>i8')),
    'int64': (x.astype('i8'), y.astype('f4')),
    'float16': ((x / 255).astype('f2'), y.astype('i1')),
    'float-bytes': (x.astype('f4'), y[None]),
    'one-hot': (x, np.eye(3, dtype=bool)[y]),
    'strings': (x, names[y]),
    'byte-strings': (x, np.char.encode(names[y], 'utf8')),
    'grey': (grey, y),
    'grey-last': (grey[..., None], y),
    'grey-first': (grey[:, None], y),
    'flat-oblong': (grey.reshape(40, -1), y),
    'flat-grey': (square[..., 0].reshape(40, -1), y),
    'flat-pixels': (square.reshape(40, -1), y),
    'flat-planes': (square.transpose(0, 3, 1, 2).reshape(40, -1), y),
    'from-one': (x, y + 1),
    'noise': (random.randint(0, 256, (40, 192)), y),
    'tiny': (x[:, :3, :2], y),
    'standardised': ((x - x.mean()) / x.std(), y),
    'odd-scale': (x / 50, y),
    'sixteen-bits': (x.astype('u2') * 257, y),
    'nan': (np.where(np.arange(40)[:, None, None, None] == 33, np.nan, x), y),
    'objects': (x, names[y].astype(object)),
    'structured': (x, np.zeros(40, [('a', 'i4')])),
    'complex': (x.astype('c8'), y),
    'short': (x, y[1:]),
    'multi-label': (x, np.ones((40, 3))),
    'regression': (x, y / 2),
    'negative': (x, y - 1),
    'one-class': (x, 0 * y),
    'channels': (np.zeros((40, 6, 6, 6)), y),
    'empty': (x[:0], y[:0]),
}.items():
    savez(name, X=images, y=labels)
savez('positional', x, y)
savez('named', images=x, labels=y, class_names=names, notes=np.array([{}]))
savez('two-scales', **{**keras, 'x_test': x[30:] / 255})
savez('no-test-labels', x_train=x[:30], y_train=y[:30], x_test=x[30:])
savez('twice', images=x, data=x, labels=y)
savez('unknown', a=x, b=x, c=y)
save('alone', x)

# For the reader itself: every type, order and version of the format, with the extremes of each.
types = {}
for code in 'b1 u1 i1 u2 i2 u4 i4 u8 i8 f2 f4 f8 U4 S4'.split():
    values = np.arange(24).reshape(2, 3, 4).astype(code)
    if code[0] in 'iu':
        values[1, 2, :2] = max(np.iinfo(code).min, -2**53), min(np.iinfo(code).max, 2**53)
    if code[0] == 'f':
        values[1, 2] = -0.1, np.finfo(code).max, np.finfo(code).tiny / 4, 1 / 3
    for version, (order, layout) in enumerate([('<', 'C'), ('>', 'C'), ('>', 'F')], 1):
        name = f'type-{code}-{version}.npy'
        with open(name, 'wb') as file:
            np.lib.format.write_array(file, values.astype(order + code, order=layout), (version, 0))
        types[name] = values.astype({'b': 'u1', 'S': 'U4'}.get(code[0], code)).reshape(2, -1).tolist()
json.dump(types, open('types.json', 'w'))

# More than is reordered at a time.
large = np.asfortranarray(np.arange(2200 * 1000, dtype='f8').reshape(2200, 20, 50))
save('large-fortran', large)
savez('large-fortran', large)

# Files that lie beside the named one, and are named like its validation split.
train, dev = dict(x=x[:30], y=y[:30]), dict(x=x[30:], y=y[30:])
for name, file, arrays, beside in [
    ('dev-related', 'train', train, dev),
    ('dev-other-name', 'train_data', train, dev),
    ('dev-other-arrays', 'train', train, dict(features=np.ones((7, 25)), target=np.arange(7) % 2)),
    ('dev-no-images', 'train', train, dict(losses=np.ones(7))),
    ('dev-twice', 'train', dict(x_train=x[:30], y_train=y[:30], x_val=x[30:33], y_val=y[30:33]), dev),
]:
    savez(folder(name) + file, **arrays)
    savez(f'{name}/dev', **beside)
