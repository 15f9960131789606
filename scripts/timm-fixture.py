"""Regenerates test/fixtures/timm.

models.json has the weights' names and shapes of some of timm's models, and their outputs. The weights and the inputs
come from a formula that test/helpers/hub.ts repeats, so none are stored. vit.onnx is a small vision transformer of one
fixed size, and vit.json has what timm makes of it at other sizes.

Usage: python3 scripts/timm-fixture.py
"""

import copy
import json
import math
from pathlib import Path

import numpy as np
import timm
import torch

FOLDER = Path(__file__).parent.parent / "test" / "fixtures" / "timm"
NARROW = {"layers": (2, 1, 2, 1), "channels": (8, 16, 24, 32)}
MODELS = {
    "resnet18": NARROW,
    "resnet50": NARROW,
    "resnet26t": NARROW,
    "wide_resnet50_2": NARROW,
    "seresnext26d_32x4d": {"layers": (1, 1, 1, 1), "channels": (16, 32, 32, 48)},
    "mobilenetv3_small_050": {},
    "mobilenetv3_large_075": {},
    "mobilenetv2_050": {},
    "mobilenetv4_conv_small_035": {},
    "efficientnet_b0": {},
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


def vision_transformer():
    model = timm.models.VisionTransformer(16, 4, num_classes=5, embed_dim=8, depth=1, num_heads=2).eval()
    with torch.no_grad():
        for stream, (name, tensor) in enumerate(model.state_dict().items(), 1):
            tensor.copy_(noise(tensor.shape, stream) if name == "pos_embed" else values(name, tensor.shape, stream))
    ends = {"input_names": ["input"], "output_names": ["logits"], "dynamic_axes": {"input": {0: "batch"}}}
    torch.onnx.export(model, (torch.zeros(1, 3, 16, 16),), FOLDER / "vit.onnx", **ends, dynamo=False, opset_version=17)
    logits = {}
    for size in ((8, 8), (28, 12)):
        resized = copy.deepcopy(model)
        resized.set_input_size(size)
        logits["x".join(map(str, size))] = resized(noise((2, 3, *size), 0).float()).flatten().tolist()
    return logits


def save(name, content):
    (FOLDER / name).write_text(json.dumps({"timm": timm.__version__, **content}, separators=(",", ":")) + "\n")


save("models.json", {"image": IMAGE, "models": {name: describe(name, arguments) for name, arguments in MODELS.items()}})
save("vit.json", {"logits": vision_transformer()})
