"""Writes a small classifier of 3x11x8 images, with many of the ops and spellings that reading a model rewrites.

Usage: python many-ops.py FILE
"""

import sys

import torch
import torch.nn.functional as F
from torch import nn


class ManyOps(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Conv2d(3, 8, 3, 2)
        self.squeeze, self.excite = nn.Conv2d(8, 4, 1), nn.Conv2d(4, 8, 1)
        self.branch = nn.Sequential(nn.Conv2d(4, 8, 1), nn.GELU(), nn.Conv2d(8, 4, 1), nn.PReLU(4))
        self.widen = nn.Sequential(nn.Conv2d(8, 8, 1), nn.SiLU())
        self.shared = nn.Conv2d(8, 8, 3, 1, 1)
        self.signal = nn.Sequential(nn.Conv1d(8, 8, 3, 2), nn.LeakyReLU(0.1))
        self.hidden, self.offset = nn.Linear(8, 12, bias=False), nn.Parameter(torch.randn(12) / 4)
        self.last = nn.Linear(12, 3)
        self.register_buffer("mean", torch.tensor([0.4, 0.5, 0.6]).view(1, 3, 1, 1))

    def forward(self, x):
        x = F.hardswish(self.stem(F.pad((x - self.mean) / 0.25, (0, 1, 1, 1))))
        x = x * F.hardsigmoid(self.excite(self.squeeze(x.mean((2, 3), keepdim=True)).relu()))
        kept, worked = x.chunk(2, 1)
        x = torch.cat([kept, self.branch(worked)], 1)
        x = self.widen(x.view(-1, 2, 4, 6, 4).transpose(1, 2).reshape(-1, 8, 6, 4))
        coarse = self.shared(F.avg_pool2d(x, 2))
        x = self.shared(x) + F.interpolate(coarse, scale_factor=2.0, mode="bilinear")
        x = self.signal(x.tanh().view(x.size(0), 8, -1)).mean(2)
        return self.last((self.hidden(x) + self.offset).clamp(-2, 2)).log_softmax(1)


torch.manual_seed(0)
model = ManyOps().eval()
for parameter in model.parameters():
    if parameter.dim() > 1:
        nn.init.kaiming_normal_(parameter)
free = {"input": {0: "batch"}, "scores": {0: "batch"}}
options = {"input_names": ["input"], "output_names": ["scores"], "dynamic_axes": free}
torch.onnx.export(model, torch.zeros(1, 3, 11, 8), sys.argv[1], **options, dynamo=False, opset_version=17)
