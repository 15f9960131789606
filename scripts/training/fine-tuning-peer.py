"""Fine-tunes one of timm's models as `trimtab train` does, in PyTorch, and prints its accuracies as JSON.

Usage: python3 scripts/training/fine-tuning-peer.py JOB.json, where a benchmark writes the job.
If the job names a file as `out`, the model is exported to it.
"""

import json
import math
import statistics
import sys
import time
from pathlib import Path

import timm
import torch
import torch.nn.functional as F
from PIL import Image, ImageOps
from torchvision.transforms import v2

job = json.loads(Path(sys.argv[1]).read_text())
torch.manual_seed(job["seed"])
model = timm.create_model(f"hf-hub:{job['model']}", pretrained=True, num_classes=job["classes"])
# Batch norm keeps its stored statistics throughout.
model = model.eval().to(memory_format=torch.channels_last)
normalise = v2.Normalize(model.pretrained_cfg["mean"], model.pretrained_cfg["std"])
at_centre = v2.CenterCrop(job["size"])
at_random = v2.Compose([v2.RandomResizedCrop(job["size"], scale=(0.5, 1)), v2.RandomHorizontalFlip()])


def read(split):
    photos = (ImageOps.exif_transpose(Image.open(file["path"])).convert("RGB") for file in job[split])
    scaled = (ImageOps.fit(photo, job["scaledSize"][::-1], Image.BILINEAR) for photo in photos)
    labels = torch.tensor([file["label"] for file in job[split]])
    return torch.stack([v2.functional.pil_to_tensor(photo) for photo in scaled]), labels


def batch_of(images, crop):
    cropped = torch.stack([crop(image) for image in images])
    return normalise(cropped / 255).contiguous(memory_format=torch.channels_last)


@torch.no_grad()
def outputs_of(images, pre_logits=False):
    maps = (model.forward_features(batch_of(part, at_centre)) for part in images.split(job["batchSize"]))
    return torch.cat([model.forward_head(each, pre_logits=pre_logits) for each in maps])


def fit_head(images, labels):
    features = outputs_of(images, pre_logits=True)
    means = features.mean(0)
    gain = (features - means).square().sum(1).mean().rsqrt()
    rows = (features - means) * gain
    matrix = torch.zeros(job["classes"], rows.shape[1], requires_grad=True)
    bias = torch.zeros(job["classes"], requires_grad=True)
    solver = torch.optim.LBFGS([matrix, bias], max_iter=100, history_size=10, line_search_fn="strong_wolfe")

    def objective():
        solver.zero_grad()
        loss = F.cross_entropy(F.linear(rows, matrix, bias), labels, label_smoothing=job["labelSmoothing"])
        loss = loss + job["ridge"] / 2 * matrix.square().sum() / len(labels)
        loss.backward()
        return loss

    solver.step(objective)
    with torch.no_grad():
        model.get_classifier().weight.copy_(matrix * gain)
        model.get_classifier().bias.copy_(bias - matrix @ means * gain)


def fine_tune(images, labels):
    head = model.get_classifier().weight
    sizes = {each: each.square().mean().sqrt().item() for each in model.parameters() if each.dim() > 1}
    usual = statistics.median(size for each, size in sizes.items() if each is not head)
    # Layers whose weights are finer than the median learn more slowly, and vectors do not decay.
    groups = [
        {
            "params": [each],
            "lr": job["learningRate"] * (1 if each is head else min(1, sizes.get(each, usual) / usual)),
            "weight_decay": job["weightDecay"] if each in sizes else 0,
        }
        for each in model.parameters()
    ]
    optimiser = torch.optim.AdamW(groups, fused=True)
    steps = len(labels) // job["batchSize"]
    total = max(1, steps * job["epochs"])
    ramp = math.ceil(0.03 * total)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: min(1, (step + 1) / ramp) * (1 + math.cos(math.pi * step / total)) / 2
    )
    for _ in range(job["epochs"]):
        for rows in torch.randperm(len(labels)).split(job["batchSize"])[:steps]:
            logits = model(batch_of(images[rows], at_random))
            optimiser.zero_grad()
            F.cross_entropy(logits, labels[rows], label_smoothing=job["labelSmoothing"]).backward()
            optimiser.step()
            schedule.step()


def scores_on(split):
    images, labels = read(split)
    logits = outputs_of(images)
    accuracy, loss = (logits.argmax(1) == labels).double().mean(), F.cross_entropy(logits, labels)
    return {f"{split}Accuracy": accuracy.item(), f"{split}Loss": loss.item()}


start = time.process_time()
training = read("train")
fit_head(*training)
fine_tune(*training)
scores = scores_on("validation")
scores["processorSeconds"] = time.process_time() - start
scores.update(scores_on("test"))
if "out" in job:
    example = (torch.zeros(1, 3, *job["size"]),)
    torch.onnx.export(model, example, job["out"], input_names=["input"], opset_version=20, dynamo=False)
print(json.dumps({"version": torch.__version__, **scores}))
