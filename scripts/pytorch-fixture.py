"""Regenerates test/fixtures/pytorch: a small network with every op of the IR, and what PyTorch computes for it.

Usage: /usr/bin/python3 scripts/pytorch-fixture.py
"""

import copy
import json
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn

FOLDER = Path(__file__).parent.parent / "test" / "fixtures" / "pytorch"


class EveryOp(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(3, 6, 3, 2, 1, bias=False), nn.BatchNorm2d(6), nn.ReLU6())
        self.depthwise = nn.Sequential(nn.Conv2d(6, 6, 3, 1, 2, 2, 6, bias=False), nn.BatchNorm2d(6))
        self.grouped = nn.Conv2d(6, 4, (1, 3), (1, 1), (0, 2), (1, 2), 2)
        self.norm = nn.BatchNorm2d(10)
        self.spatial = nn.Linear(10 * 3 * 2, 3)
        self.pooled = nn.Linear(10, 3)

    def forward(self, x):
        x = self.stem(x)
        x = F.relu(self.depthwise(x) + x)
        averaged = F.avg_pool2d(F.hardtanh(self.grouped(x)), 2, count_include_pad=False)
        x = self.norm(torch.cat([F.max_pool2d(x, 3, 2, 1), averaged], 1))
        return self.spatial(x.flatten(1)) + self.pooled(F.adaptive_avg_pool2d(x, 1).flatten(1))


def trained(model, make_optimizer):
    model = copy.deepcopy(model).train()
    matrices = [p for p in model.parameters() if p.dim() > 1]
    vectors = [p for p in model.parameters() if p.dim() == 1]
    optimizer = make_optimizer([{"params": matrices, "weight_decay": 0.05}, {"params": vectors, "weight_decay": 0}])
    losses = []
    for _ in range(4):
        optimizer.zero_grad()
        loss = F.cross_entropy(model(images), labels)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return {"losses": losses, "weights": {name: p.flatten().tolist() for name, p in model.named_parameters()}}


torch.manual_seed(0)
network = EveryOp()
for module in network.modules():
    if isinstance(module, nn.BatchNorm2d):
        for vector in (module.weight, module.bias, module.running_mean, module.running_var):
            nn.init.uniform_(vector, 0.5, 1.5)
images = torch.randint(256, (5, 3, 11, 8)) / 256
labels = torch.tensor([0, 1, 2, 1, 0])

FOLDER.mkdir(parents=True, exist_ok=True)
network.eval()
keep_batch_norm = {"training": torch.onnx.TrainingMode.PRESERVE, "do_constant_folding": False}
torch.onnx.export(network, images[:1], str(FOLDER / "every-op.onnx"), opset_version=13, **keep_batch_norm)
expected = {
    "pixels": images.permute(0, 2, 3, 1).flatten().tolist(),
    "labels": labels.tolist(),
    "logits": network(images).flatten().tolist(),
    "sgd": trained(network, lambda groups: torch.optim.SGD(groups, 0.02, momentum=0.9, nesterov=True)),
    "adam": trained(network, lambda groups: torch.optim.AdamW(groups, 0.02)),
}
(FOLDER / "every-op.json").write_text(json.dumps(expected) + "\n")
