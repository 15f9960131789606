"""The PyTorch side of bench-training.ts.

Reads a graph from a JSON file, and one batch and the weights from a file of floats. Each line on standard input is
a number of SGD steps to take; the answer is a line of JSON with their losses, their time and the peak memory.
"""

import json
import resource
import sys
import time

import numpy
import torch
import torch.nn.functional as F

with open(sys.argv[1], encoding="utf-8") as file:
    job = json.load(file)
torch.set_num_threads(job["threads"])
graph = job["graph"]


def tensor(values, shape):
    result = torch.tensor(values, dtype=torch.float32).reshape(shape)
    return result.contiguous(memory_format=torch.channels_last) if len(shape) == 4 else result


with open(job["floats"], "rb") as file:

    def read(shape):
        return numpy.fromfile(file, numpy.float32, numpy.prod(shape))

    images = torch.from_numpy(read(job["shape"])).reshape(job["shape"]).permute(0, 3, 1, 2)
    weights = {name: tensor(read(shape), shape).requires_grad_() for name, shape in graph["weights"].items()}
labels = torch.tensor(job["labels"])

OPS = {
    "Conv": lambda a, x, w: F.conv2d(x, w, None, a["strides"], a["pads"][:2], a["dilations"], a["group"]),
    "BatchNormalization": lambda a, x, w, b, *_: F.batch_norm(x, None, None, w, b, True, 0, a["epsilon"]),
    "Clip": lambda a, x: F.hardtanh(x, a["min"], a["max"], inplace=job["inplace"]),
    "Relu": lambda a, x: F.relu(x, inplace=job["inplace"]),
    "Add": lambda a, x, y: x + y,
    "GlobalAveragePool": lambda a, x: F.adaptive_avg_pool2d(x, 1),
    "Flatten": lambda a, x: x.flatten(1),
    "Gemm": lambda a, x, w, b: F.linear(x, w, b),
}

groups = [
    {"params": [w for w in weights.values() if w.dim() > 1], "weight_decay": job["weightDecay"]},
    {"params": [w for w in weights.values() if w.dim() == 1]},
]
optimizer = torch.optim.SGD(groups, lr=job["rate"], momentum=job["momentum"], nesterov=True)


def step():
    values = {graph["inputs"][0]["name"]: images, **weights}
    for node in graph["nodes"]:
        values[node["outputs"][0]] = OPS[node["op"]](node["attributes"], *map(values.get, node["inputs"]))
    loss = F.cross_entropy(values[graph["outputs"][0]], labels)
    values.clear()
    optimizer.zero_grad(set_to_none=True)
    loss.backward()
    optimizer.step()
    return loss.item()


for line in sys.stdin:
    start = time.perf_counter()
    losses = [step() for _ in range(int(line))]
    seconds = time.perf_counter() - start
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({"losses": losses, "seconds": seconds, "peakMb": peak_mb}), flush=True)
