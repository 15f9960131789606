"""The PyTorch side of bench-training.ts.

Reads a job from a JSON file, and one batch from a file of floats. The network is the job's graph, with the weights
that follow the batch, or else a transformer from its usual library. Each line on standard input is a number of SGD
steps to take; the answer is a line of JSON with their losses, their time and the peak memory.

With the arguments `export NAME FILE`, it writes that transformer as ONNX. With `product`, it times a matrix product.
"""

import json
import re
import sys
import time
from pathlib import Path

import numpy
import torch
import torch.nn.functional as F

CLASSES = 10


def vit_tiny():
    import timm

    model = timm.create_model("vit_tiny_patch16_224", num_classes=CLASSES)
    return model.to(memory_format=torch.channels_last), torch.zeros(2, 3, 224, 224)


def minilm():
    import transformers

    sizes = {"hidden_size": 384, "num_hidden_layers": 6, "num_attention_heads": 12, "intermediate_size": 1536}
    config = transformers.BertConfig(**sizes, num_labels=CLASSES, hidden_dropout_prob=0, attention_probs_dropout_prob=0)

    class Classifier(transformers.BertForSequenceClassification):
        def forward(self, ids):
            return super().forward(ids).logits

    return Classifier(config), torch.zeros(2, 64, dtype=torch.int64)


def transformer(name):
    torch.manual_seed(0)
    return {"vit-tiny": vit_tiny, "minilm": minilm}[name]()


def export(name, path):
    model, example = transformer(name)
    names = {"input_names": ["input"], "output_names": ["logits"]}
    free = {"input": {0: "batch"}, "logits": {0: "batch"}}
    torch.onnx.export(model.eval(), (example,), path, **names, dynamic_axes=free, dynamo=False, opset_version=17)


def product():
    """As scripts/training/products.ts does."""
    torch.set_num_threads(1)
    a, b, seconds = torch.randn(2048, 768), torch.randn(768, 768), []
    for _ in range(40):
        start = time.perf_counter()
        a @ b
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"version": torch.__version__, "rate": 2048 * 768 * 768 / min(seconds)}))


def from_graph(job, read):
    graph, inplace = job["graph"], job["inplace"]
    weights = {}
    for name, shape in graph["weights"].items():
        layout = torch.channels_last if len(shape) == 4 else torch.contiguous_format
        weights[name] = torch.empty(shape, memory_format=layout).copy_(read(shape)).requires_grad_()
    ops = {
        "Conv": lambda a, x, w: F.conv2d(x, w, None, a["strides"], a["pads"][:2], a["dilations"], a["group"]),
        "BatchNormalization": lambda a, x, w, b, *_: F.batch_norm(x, None, None, w, b, True, 0, a["epsilon"]),
        "Clip": lambda a, x: F.hardtanh(x, a["min"], a["max"], inplace=inplace),
        "Relu": lambda a, x: F.relu(x, inplace=inplace),
        "Add": lambda a, x, y: x + y,
        "MaxPool": lambda a, x: F.max_pool2d(x, a["kernel_shape"], a["strides"], a["pads"][:2]),
        "GlobalAveragePool": lambda a, x: F.adaptive_avg_pool2d(x, 1),
        "Flatten": lambda a, x: x.flatten(1),
        "Gemm": lambda a, x, w, b: F.linear(x, w, b),
    }
    last_readers = {name: index for index, node in enumerate(graph["nodes"]) for name in node["inputs"]}

    def forward(images):
        values = {graph["inputs"][0]["name"]: images, **weights}
        for index, node in enumerate(graph["nodes"]):
            values[node["outputs"][0]] = ops[node["op"]](node["attributes"], *map(values.get, node["inputs"]))
            for name in node["inputs"]:
                if last_readers[name] == index:
                    values.pop(name, None)
        return values[graph["outputs"][0]]

    return forward, list(weights.values())


def train(path):
    with open(path, encoding="utf-8") as file:
        job = json.load(file)
    torch.set_num_threads(job["threads"])
    with open(job["floats"], "rb") as file:

        def read(shape):
            return torch.from_numpy(numpy.fromfile(file, numpy.float32, numpy.prod(shape))).reshape(shape)

        batch = read(job["shape"])
        batch = batch.permute(0, 3, 1, 2) if batch.dim() == 4 else batch.long()
        if "graph" in job:
            forward, weights = from_graph(job, read)
        else:
            forward, _ = transformer(job["network"])
            weights = list(forward.parameters())
    labels = torch.tensor(job["labels"])
    groups = [
        {"params": [w for w in weights if w.dim() > 1], "weight_decay": job["weightDecay"]},
        {"params": [w for w in weights if w.dim() == 1]},
    ]
    optimizer = torch.optim.SGD(groups, lr=job["rate"], momentum=job["momentum"], nesterov=True, fused=True)

    def step():
        optimizer.zero_grad(set_to_none=True)
        loss = F.cross_entropy(forward(batch), labels)
        loss.backward()
        optimizer.step()
        return loss.item()

    for line in sys.stdin:
        start = time.perf_counter()
        losses = [step() for _ in range(int(line))]
        seconds = time.perf_counter() - start
        peak_mb = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024
        print(json.dumps({"losses": losses, "seconds": seconds, "peakMb": peak_mb}), flush=True)


{"train": train, "export": export, "product": product}[sys.argv[1]](*sys.argv[2:])
