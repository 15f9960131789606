"""Exports small copies of real architectures, with seeded random weights, from both of PyTorch's exporters.

Usage: python export.py FOLDER [NAME ...]
Needs the packages of .ci/requirements.txt.

Each model gives NAME-dynamo.onnx, NAME-torchscript.onnx and NAME.npz. The last holds, for a batch of 2 in eval mode:
  input/X, output/Y     what goes in, and what PyTorch computes
  cotangent/Y           random factors; the objective is the sum of output * cotangent over all outputs
  input_gradient/X      the objective's gradient by each float input
  parameter/P           a parameter's values, by which a test finds it among the initializers
  gradient/P            the objective's gradient by that parameter
Exporters fold a batch norm into the convolution before it, so the folded weight and bias count as parameters too.
"""

import logging
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import timm
import torch
import torch.nn.functional as F
import transformers
from torch import nn
from torchvision.models import convnext, efficientnet, mobilenetv3

BATCH = 2
CLASSES = 10
TOKENS = 16
VOCABULARY = 120
ENCODER = {"hidden_size": 48, "num_hidden_layers": 2, "num_attention_heads": 4}
MODELS = {}


@dataclass
class Subject:
    model: nn.Module
    inputs: dict[str, torch.Tensor]
    outputs: tuple[str, ...]
    free_axes: dict[int, str]
    """The same for every input."""
    torchscript_opset: int = 17


def listed(build):
    MODELS[build.__name__] = build
    return build


def on_images(model, height, width, outputs=("logits",), free_size=True, name="input"):
    free_axes = {0: "batch", 2: "height", 3: "width"} if free_size else {0: "batch"}
    return Subject(model, {name: torch.randn(BATCH, 3, height, width)}, outputs, free_axes)


def padded_tokens():
    mask = (torch.arange(TOKENS) < torch.tensor([[TOKENS], [11]])).long()
    return {"input_ids": torch.randint(1, VOCABULARY, mask.shape) * mask, "attention_mask": mask}


class Positional(nn.Module):
    """A model of `transformers` that takes its tensors in order, and returns the named fields of its result."""

    def __init__(self, model, inputs, outputs):
        super().__init__()
        self.model, self.inputs, self.outputs = model, tuple(inputs), outputs

    def forward(self, first, second=None, third=None):
        result = self.model(**dict(zip(self.inputs, (first, second, third), strict=False)))
        return tuple(result[name] for name in self.outputs)


def on_tokens(model, inputs, outputs, torchscript_opset=17):
    return Subject(Positional(model, inputs, outputs), inputs, outputs, {0: "batch", 1: "sequence"}, torchscript_opset)


def on_pixel_values(model, height, width, outputs, free_size):
    name = "pixel_values"
    return on_images(Positional(model, [name], outputs), height, width, outputs, free_size, name)


@listed
def vit_timm():
    model = timm.models.VisionTransformer(32, 8, num_classes=CLASSES, embed_dim=48, depth=2, num_heads=4)
    return on_images(model, 32, 32, free_size=False)


@listed
def vit_transformers():
    config = transformers.ViTConfig(**ENCODER, intermediate_size=160, image_size=32, patch_size=8, num_labels=CLASSES)
    return on_pixel_values(transformers.ViTForImageClassification(config), 32, 32, ("logits",), free_size=False)


@listed
def distilbert():
    """Layer norm is one op only from opset 17, so at 14 it is spelled out."""
    config = transformers.DistilBertConfig(
        vocab_size=VOCABULARY, max_position_embeddings=40, dim=48, n_layers=2, n_heads=4, hidden_dim=160, num_labels=3
    )
    model = transformers.DistilBertForSequenceClassification(config)
    return on_tokens(model, padded_tokens(), ("logits",), torchscript_opset=14)


@listed
def minilm():
    config = transformers.BertConfig(
        **ENCODER, intermediate_size=160, vocab_size=VOCABULARY, max_position_embeddings=40
    )
    inputs = padded_tokens()
    inputs["token_type_ids"] = (torch.arange(TOKENS) >= 6) * inputs["attention_mask"]
    return on_tokens(transformers.BertModel(config), inputs, ("last_hidden_state", "pooler_output"))


@listed
def dinov2():
    """As in the published model, position embeddings are stored for a larger image, and resampled on each run."""
    model = transformers.Dinov2Model(transformers.Dinov2Config(**ENCODER, image_size=70, patch_size=14))
    return on_pixel_values(model, 42, 56, ("last_hidden_state", "pooler_output"), free_size=True)


@listed
def resnet():
    block = timm.models.resnet.BasicBlock
    return on_images(timm.models.ResNet(block, (2, 1, 2, 1), CLASSES, channels=(16, 24, 32, 48)), 64, 64)


@listed
def mobilenet_v3():
    rows = [
        (16, 3, 16, 16, True, "RE", 2),
        (16, 3, 72, 24, False, "RE", 2),
        (24, 3, 88, 24, False, "RE", 1),
        (24, 5, 96, 40, True, "HS", 2),
        (40, 5, 120, 40, True, "HS", 1),
    ]
    blocks = [mobilenetv3.InvertedResidualConfig(*row, dilation=1, width_mult=1) for row in rows]
    return on_images(mobilenetv3.MobileNetV3(blocks, last_channel=64, num_classes=CLASSES), 64, 64)


@listed
def efficientnet_b0():
    rows = [(1, 3, 1, 16, 8, 1), (6, 3, 2, 8, 16, 2), (6, 5, 2, 16, 24, 2)]
    stages = [efficientnet.MBConvConfig(*row) for row in rows]
    return on_images(efficientnet.EfficientNet(stages, dropout=0.2, num_classes=CLASSES, last_channel=64), 48, 48)


@listed
def convnext_tiny():
    stages = [convnext.CNBlockConfig(*row) for row in ((16, 24, 1), (24, 40, 2), (40, None, 1))]
    return on_images(convnext.ConvNeXt(stages, num_classes=CLASSES), 64, 64)


def conv(inputs, outputs, kernel=3, stride=1, activation=nn.SiLU):
    layer = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs), activation())


def double_conv(inputs, outputs):
    return nn.Sequential(conv(inputs, outputs, activation=nn.ReLU), conv(outputs, outputs, activation=nn.ReLU))


class UNet(nn.Module):
    """Ronneberger et al. (2015). One level grows by a transposed convolution, and one by bilinear up-sampling."""

    def __init__(self):
        super().__init__()
        self.fine, self.middle, self.coarse = double_conv(3, 8), double_conv(8, 16), double_conv(16, 32)
        self.transposed, self.middle_up = nn.ConvTranspose2d(32, 16, 2, 2), double_conv(32, 16)
        self.bilinear, self.fine_up = (
            nn.Upsample(scale_factor=2, mode="bilinear", align_corners=True),
            double_conv(24, 8),
        )
        self.out = nn.Conv2d(8, 3, 1)

    def forward(self, x):
        fine = self.fine(x)
        middle = self.middle(F.max_pool2d(fine, 2))
        coarse = self.coarse(F.max_pool2d(middle, 2))
        middle = self.middle_up(torch.cat([middle, self.transposed(coarse)], 1))
        return self.out(self.fine_up(torch.cat([fine, self.bilinear(middle)], 1)))


@listed
def unet():
    return on_images(UNet(), 32, 32)


class C2f(nn.Module):
    """Splits its channels in halves, runs bottlenecks on one, and joins the halves with every bottleneck's result."""

    def __init__(self, inputs, outputs, depth=1, shortcut=False):
        super().__init__()
        half = outputs // 2
        self.enter, self.leave = conv(inputs, outputs, 1), conv((2 + depth) * half, outputs, 1)
        self.bottlenecks = nn.ModuleList(nn.Sequential(conv(half, half), conv(half, half)) for _ in range(depth))
        self.shortcut = shortcut

    def forward(self, x):
        parts = list(self.enter(x).chunk(2, 1))
        for bottleneck in self.bottlenecks:
            parts.append(parts[-1] + bottleneck(parts[-1]) if self.shortcut else bottleneck(parts[-1]))
        return self.leave(torch.cat(parts, 1))


class SPPF(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.enter, self.leave = conv(channels, channels // 2, 1), conv(2 * channels, channels, 1)

    def forward(self, x):
        parts = [self.enter(x)]
        for _ in range(3):
            parts.append(F.max_pool2d(parts[-1], 5, 1, 2))
        return self.leave(torch.cat(parts, 1))


class DetectionHead(nn.Module):
    """Gives N x (4 + classes) x cells: centres and sizes in pixels, then scores.

    Each side's distance from its cell is the mean of a distribution over bins (DFL; Li et al., 2020).
    """

    BINS = 16

    def __init__(self, widths, strides, classes):
        super().__init__()
        self.strides, self.classes = strides, classes
        self.boxes, self.scores = (
            nn.ModuleList(nn.Sequential(conv(width, 16), conv(16, 16), nn.Conv2d(16, size, 1)) for width in widths)
            for size in (4 * self.BINS, classes)
        )
        self.register_buffer("bins", torch.arange(float(self.BINS)).view(1, self.BINS, 1, 1))

    def cells(self, maps):
        centres, strides = [], []
        for features, stride in zip(maps, self.strides, strict=True):
            height, width = features.shape[2:]
            ticks = (torch.arange(size, dtype=features.dtype) + 0.5 for size in (height, width))
            y, x = torch.meshgrid(*ticks, indexing="ij")
            centres.append(torch.stack((x, y), -1).view(-1, 2))
            strides.append(torch.full((height * width, 1), stride, dtype=features.dtype))
        return torch.cat(centres).transpose(0, 1).unsqueeze(0), torch.cat(strides).transpose(0, 1)

    def forward(self, maps):
        batch = maps[0].shape[0]
        levels = [torch.cat((box(x), score(x)), 1) for x, box, score in zip(maps, self.boxes, self.scores, strict=True)]
        joined = torch.cat([level.view(batch, 4 * self.BINS + self.classes, -1) for level in levels], 2)
        sides, scores = joined.split((4 * self.BINS, self.classes), 1)
        shares = sides.view(batch, 4, self.BINS, -1).transpose(2, 1).softmax(1)
        before, after = F.conv2d(shares, self.bins).view(batch, 4, -1).chunk(2, 1)
        centres, strides = self.cells(maps)
        low, high = centres - before, centres + after
        return torch.cat((torch.cat(((low + high) / 2, high - low), 1) * strides, scores.sigmoid()), 1)


class Detector(nn.Module):
    """The layout of YOLOv8: a backbone, a path from the coarsest map and one back, and a head on three scales."""

    def __init__(self):
        super().__init__()
        stem = conv(3, 8, 3, 2), conv(8, 16, 3, 2), C2f(16, 16, 1, True)
        self.to_8 = nn.Sequential(*stem, conv(16, 24, 3, 2), C2f(24, 24, 2, True))
        self.to_16 = nn.Sequential(conv(24, 32, 3, 2), C2f(32, 32, 1, True))
        self.to_32 = nn.Sequential(conv(32, 48, 3, 2), C2f(48, 48, 1, True), SPPF(48))
        self.grow = nn.Upsample(scale_factor=2, mode="nearest")
        self.down_16, self.down_8 = C2f(80, 32), C2f(56, 24)
        self.shrink_8, self.up_16 = conv(24, 24, 3, 2), C2f(56, 32)
        self.shrink_16, self.up_32 = conv(32, 32, 3, 2), C2f(80, 48)
        self.head = DetectionHead((24, 32, 48), (8, 16, 32), classes=5)

    def forward(self, x):
        fine = self.to_8(x)
        middle = self.to_16(fine)
        coarse = self.to_32(middle)
        middle = self.down_16(torch.cat((self.grow(coarse), middle), 1))
        fine = self.down_8(torch.cat((self.grow(middle), fine), 1))
        middle = self.up_16(torch.cat((self.shrink_8(fine), middle), 1))
        coarse = self.up_32(torch.cat((self.shrink_16(middle), coarse), 1))
        return self.head([fine, middle, coarse])


@listed
def yolo_v8():
    return on_images(Detector(), 64, 96, outputs=("detections",), name="images")


@torch.no_grad()
def randomise(subject):
    """As initialised, biases are 0 and scales are 1 or nearly 0, which would hide a wrong cut or a dropped term."""
    model = subject.model.eval()
    for module in model.modules():
        for name, parameter in module.named_parameters(recurse=False):
            if name == "bias":
                parameter.normal_(0, 0.2)
            elif isinstance(module, nn.ConvTranspose2d):
                parameter.normal_(0, module.in_channels**-0.5)
            elif isinstance(module, (nn.Conv2d, nn.Linear)):
                parameter.normal_(0, parameter[0].numel() ** -0.5)
            elif parameter.dim() == 1 or name == "layer_scale":
                parameter.uniform_(0.5, 1.2)
            else:
                parameter.normal_(0, 0.5)
    norms = [module for module in model.modules() if isinstance(module, nn.BatchNorm2d)]
    if not norms:
        return
    for norm in norms:
        norm.momentum = 1.0
        norm.train()
    model(*(torch.randn(16, *example.shape[1:]) for example in subject.inputs.values()))
    model.eval()
    for norm in norms:
        # A channel that hardly varies would otherwise magnify rounding errors.
        norm.running_var += 0.05


def normed_convolutions(subject):
    """Each convolution whose result goes straight into a batch norm, as (name, convolution, norm)."""
    made, pairs, hooks = [], [], []
    for name, module in subject.model.named_modules():
        if isinstance(module, nn.Conv2d):
            hooks.append(module.register_forward_hook(lambda layer, _, y, name=name: made.append((y, name, layer))))
        elif isinstance(module, nn.BatchNorm2d):
            hooks.append(
                module.register_forward_pre_hook(
                    lambda norm, x: pairs.extend((name, layer, norm) for y, name, layer in made if y is x[0])
                )
            )
    subject.model(*subject.inputs.values())
    for hook in hooks:
        hook.remove()
    return pairs


def references(subject):
    for module in subject.model.modules():
        if isinstance(module, nn.Embedding):
            # PyTorch withholds the padding row's gradient. ONNX has no such notion.
            module.padding_idx = None
    inputs = {name: x.clone().requires_grad_(x.is_floating_point()) for name, x in subject.inputs.items()}
    results = subject.model(*inputs.values())
    outputs = dict(zip(subject.outputs, results if isinstance(results, tuple) else (results,), strict=True))
    cotangents = {name: torch.randn(y.shape) for name, y in outputs.items()}
    sum((outputs[name] * cotangents[name]).sum() for name in outputs).backward()

    parameters = {name: (p, p.grad) for name, p in subject.model.named_parameters() if p.grad is not None}
    for name, layer, norm in normed_convolutions(subject):
        scale = norm.weight / (norm.running_var + norm.eps).sqrt()
        bias = 0 if layer.bias is None else layer.bias
        per_filter = scale.view(-1, 1, 1, 1)
        parameters[f"{name}.folded_weight"] = layer.weight * per_filter, layer.weight.grad / per_filter
        parameters[f"{name}.folded_bias"] = (bias - norm.running_mean) * scale + norm.bias, norm.bias.grad
    kinds = {
        "input": inputs,
        "output": outputs,
        "cotangent": cotangents,
        "input_gradient": {name: x.grad for name, x in inputs.items() if x.requires_grad},
        "parameter": {name: values for name, (values, _) in parameters.items()},
        "gradient": {name: gradient for name, (_, gradient) in parameters.items()},
    }
    return {
        f"{kind}/{name}": tensor.detach().contiguous().numpy()
        for kind, tensors in kinds.items()
        for name, tensor in tensors.items()
    }


def export(subject, folder, name):
    model, inputs = subject.model, tuple(subject.inputs.values())
    names = {"input_names": list(subject.inputs), "output_names": list(subject.outputs)}
    free_axes = dict.fromkeys(subject.inputs, subject.free_axes)
    torch.onnx.export(
        model,
        inputs,
        folder / f"{name}-torchscript.onnx",
        **names,
        dynamic_axes=free_axes | {output: {0: "batch"} for output in subject.outputs},
        dynamo=False,
        opset_version=subject.torchscript_opset,
    )
    shapes = tuple(free_axes.values())
    torch.onnx.export(model, inputs, folder / f"{name}-dynamo.onnx", **names, dynamic_shapes=shapes, verbose=False)


def main(folder, *names):
    warnings.filterwarnings("ignore")
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for name in names or MODELS:
        torch.manual_seed(0)
        subject = MODELS[name]()
        randomise(subject)
        arrays = references(subject)
        export(subject, folder, name)
        np.savez(folder / f"{name}.npz", **arrays)
        print(name, flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
