"""Exports untrained torchvision models to DIR/NAME.onnx, for bench-latency.ts and for the tests of importing."""
import argparse
import pathlib

import torch
import torchvision
from torch import nn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=pathlib.Path)
parser.add_argument("names", nargs="+", help="as resnet18; add -1d for sequences, then -unfolded to keep batch norm")
parser.add_argument("--size", type=int, default=224, help="height and width")
parser.add_argument("--opset", type=int, default=14)
parser.add_argument("--lively", action="store_true", help="random batch norms, and outputs that follow the input")
parser.add_argument("--short", action="store_true", help="10 classes, and at most two blocks in each stage")
options = parser.parse_args()


def build(name):
    if not options.short:
        return getattr(torchvision.models, name)()
    if name.startswith("densenet"):
        return torchvision.models.DenseNet(16, (2, 2, 2, 2), 32, num_classes=10)
    if name.startswith(("resnet", "resnext")):
        groups = {"groups": 8, "width_per_group": 4} if name.startswith("resnext") else {}
        block = torchvision.models.resnet.BasicBlock if name == "resnet18" else torchvision.models.resnet.Bottleneck
        model = torchvision.models.ResNet(block, (2, 1, 1, 1), **groups)
        model.layer3, model.layer4 = nn.Identity(), nn.Identity()
        model.fc = nn.Linear(128 * block.expansion, 10)
        return model
    model = getattr(torchvision.models, name)(num_classes=10)
    for stage in model.modules():
        kinds = {type(block) for block in stage.children()}
        # A row of layers is a block, and not a stage.
        if isinstance(stage, nn.Sequential) and len(kinds) == 1 and not issubclass(*kinds, nn.Sequential):
            del stage[2:]
    return model


def shuffle_sequence(x, groups):
    batch, channels, length = x.size()
    return x.view(batch, groups, channels // groups, length).transpose(1, 2).reshape(batch, -1, length)


class Shuffled(nn.Module):
    """ShuffleNet, whose own code names two spatial axes."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, x):
        m = self.model
        x = m.maxpool(m.conv1(x))
        for block in [*m.stage2, *m.stage3, *m.stage4]:
            kept, changed = x.chunk(2, dim=1) if block.stride == 1 else (block.branch1(x), x)
            x = shuffle_sequence(torch.cat((kept, block.branch2(changed)), dim=1), 2)
        return m.fc(m.conv5(x).mean(2))


def to_1d(module):
    def first(value):
        return value[0] if isinstance(value, tuple) else value

    if isinstance(module, nn.Conv2d):
        window = [first(value) for value in (module.kernel_size, module.stride, module.padding)]
        return nn.Conv1d(module.in_channels, module.out_channels, *window, 1, module.groups, module.bias is not None)
    if isinstance(module, nn.BatchNorm2d):
        return nn.BatchNorm1d(module.num_features, module.eps)
    if isinstance(module, (nn.MaxPool2d, nn.AvgPool2d)):
        pool = nn.MaxPool1d if isinstance(module, nn.MaxPool2d) else nn.AvgPool1d
        return pool(module.kernel_size, module.stride, module.padding, ceil_mode=module.ceil_mode)
    if isinstance(module, nn.AdaptiveAvgPool2d):
        return nn.AdaptiveAvgPool1d(1)
    for name, child in module.named_children():
        setattr(module, name, to_1d(child))
    return module


def build_1d(name):
    model = to_1d(build(name))
    if name.startswith("shufflenet"):
        return Shuffled(model)
    # These two pool in their own code.
    if name.startswith(("densenet", "mobilenet_v2")):
        return nn.Sequential(model.features, nn.ReLU(), nn.AdaptiveAvgPool1d(1), nn.Flatten(), model.classifier)
    return model


def enliven(model, shape):
    """As initialised, most of these networks give nearly the same outputs for any input."""
    model.eval()
    for layer in model.modules():
        if isinstance(layer, (nn.Conv1d, nn.Conv2d, nn.Linear)):
            nn.init.kaiming_normal_(layer.weight)
            if layer.bias is not None:
                nn.init.uniform_(layer.bias, -0.2, 0.2)
        if isinstance(layer, (nn.BatchNorm1d, nn.BatchNorm2d)):
            nn.init.uniform_(layer.weight, 0.5, 1.2)
            nn.init.uniform_(layer.bias, 0.1, 0.8)
            layer.momentum = 1.0
            layer.train()
    with torch.no_grad():
        model(torch.rand(16, *shape))


def export(model, shape, name, fold):
    torch.onnx.export(
        model,
        torch.rand(1, *shape),
        str(options.folder / f"{name}.onnx"),
        opset_version=options.opset,
        do_constant_folding=fold,
        training=torch.onnx.TrainingMode.EVAL if fold else torch.onnx.TrainingMode.PRESERVE,
        input_names=["input"],
        dynamic_axes={"input": {0: "batch"}},
    )


options.folder.mkdir(parents=True, exist_ok=True)
torch.manual_seed(0)
for name in options.names:
    family, *variants = name.split("-")
    is_1d = "1d" in variants
    model = build_1d(family) if is_1d else build(family)
    shape = (3, options.size) if is_1d else (3, options.size, options.size)
    if options.lively:
        enliven(model, shape)
    export(model.eval(), shape, name, "unfolded" not in variants)
