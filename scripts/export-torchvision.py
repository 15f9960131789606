"""Exports untrained torchvision models for bench:latency. Usage: python3 scripts/export-torchvision.py DIR NAME..."""
import pathlib
import sys

import torch
import torchvision

folder = pathlib.Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
torch.manual_seed(0)
for name in sys.argv[2:]:
    model = getattr(torchvision.models, name)().eval()
    torch.onnx.export(
        model,
        torch.rand(1, 3, 224, 224),
        str(folder / f"{name}.onnx"),
        opset_version=14,
        input_names=["input"],
        dynamic_axes={"input": {0: "batch"}},
    )
