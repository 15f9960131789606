"""Scales and crops an upright, opaque image as Trimtab does in training.

Give it the size in the manifest's `resize.covers` where there is one, and then cut equal margins.
Half a pixel matters: on a sharp photo, an exactly centred crop can differ by 20 of 255 on average.
"""

import numpy as np
from PIL import Image


def covered(path, width, height):
    image = Image.open(path)
    times = min(image.width / width, image.height / height) if image.format == "JPEG" else 1
    by = 8 if times >= 9 else 4 if times >= 5 else 2 if times >= 3 else 1
    image = image.convert("RGB").reduce(by, (0, 0, image.width // by * by, image.height // by * by))
    scale = max(width / image.width, height / image.height)

    def window(side, size):
        shrink = min(1, scale)
        margin = int(side * shrink + 0.5) - size
        centre = side / 2 + (0.5 / shrink if margin > 0 and margin % 2 else 0)
        return max(0, centre - size / scale / 2), centre + size / scale / 2

    (left, right), (top, bottom) = window(image.width, width), window(image.height, height)
    edge = int(1 / scale) + 1  # The window may reach past the last pixel, which repeats.
    image = Image.fromarray(np.pad(image, [(0, edge), (0, edge), (0, 0)], "edge"))
    return image.resize((width, height), Image.BILINEAR, (left, top, right, bottom))
