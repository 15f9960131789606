"""Regenerates test/fixtures/timm.json: the weights' names and shapes of some of timm's models, and their outputs.

The weights and the inputs come from a formula that test/hub/timm.test.ts repeats, so none are stored.

Usage: python3 scripts/timm-fixture.py
"""

import json
import math
from pathlib import Path

import numpy as np
import timm
import torch

PATH = Path(__file__).parent.parent / "test" / "fixtures" / "timm.json"
NARROW = {"layers": (2, 1, 2, 1), "channels": (8, 16, 24, 32)}
MODELS = {
    "resnet18": NARROW,
    "resnet50": NARROW,
    "resnet26t": NARROW,
    "wide_resnet50_2": NARROW,
    "seresnext26d_32x4d": {"layers": (1, 1, 1, 1), "channels": (16, 32, 32, 48)},
    "mobilenetv3_small_050": {},
    "mobilenetv3_large_075": {},
}
# Odd sizes show how the pooling of a shortcut rounds.
IMAGE = (1, 3, 67, 44)


def noise(shape, stream):
    """Uniform in -1..1, by an integer hash of each position."""
    x = (np.arange(math.prod(shape), dtype=np.uint32) + np.uint32(1000003 * stream)) * np.uint32(0x9E3779B1)
    x = (x ^ (x >> 15)) * np.uint32(0x85EBCA6B)
    return torch.tensor((x ^ (x >> 13)) / 2**31 - 1).reshape(shape)


def values(name, shape, stream):
    if len(shape) > 1:
        return noise(shape, stream) * math.sqrt(4 / math.prod(shape[1:]))
    return noise(shape, stream) / 4 + name.endswith(("weight", "running_var"))


def describe(architecture, arguments):
    model = timm.create_model(architecture, num_classes=5, **arguments).eval()
    state = {name: tensor for name, tensor in model.state_dict().items() if tensor.is_floating_point()}
    with torch.no_grad():
        for stream, (name, tensor) in enumerate(state.items(), 1):
            tensor.copy_(values(name, tensor.shape, stream))
        logits = model(2 * noise(IMAGE, 0).float())
    shapes = {name: "x".join(map(str, tensor.shape)) for name, tensor in state.items()}
    return {"logits": logits[0].tolist(), "shapes": shapes}


models = {architecture: describe(architecture, arguments) for architecture, arguments in MODELS.items()}
PATH.write_text(json.dumps({"timm": timm.__version__, "image": IMAGE, "models": models}, separators=(",", ":")) + "\n")
