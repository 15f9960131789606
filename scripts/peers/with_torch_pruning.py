"""Prunes a timm model with Torch-Pruning to the time of the file `rival`, and fine-tunes it for `seconds`.

Short trials choose among the pruner's recipes and among rates, by the divergence on held-out photos. The sweeps of the
ratio are not counted. The loss is distillation, since a class has under one photo.
"""

import copy
import io
import json
import math
import sys
import time

import numpy as np
import timm
import torch
import torch.nn.functional as F
import torch_pruning as tp
from torchvision.transforms import v2

import onnx
from examples import divergence, feeds_of, photos_of, read_job, split_training, timm_config
from sweep import matching_ratio

BATCH = 16
RATES = (2e-4, 5e-5, 8e-4)
TRIAL_SHARE = 0.05
TAYLOR_BATCHES = 12
GLOBAL = {"global_pruning": True, "isomorphic": True}
# The quick start's, the one that its manual advises next, and that one without the channels of residual sums.
RECIPES = {
    "magnitude": (tp.importance.GroupMagnitudeImportance, {}, False),
    "isomorphic Taylor": (tp.importance.GroupTaylorImportance, GLOBAL, False),
    "isomorphic Taylor, inside blocks": (tp.importance.GroupTaylorImportance, GLOBAL, True),
}

job = read_job()
torch.manual_seed(0)
torch.set_num_threads(1)
teacher = timm.create_model(job["name"].removeprefix("timm/"), pretrained=True).eval()
teacher = teacher.to(memory_format=torch.channels_last)
config = timm_config(job)
training, held_out = split_training(job)
photos = [v2.functional.resize(v2.functional.pil_to_tensor(each), 256) for each in photos_of(job, training)]
feeds = feeds_of(job, held_out)
held_images = torch.from_numpy(np.concatenate([feed["input"] for feed in feeds]))
example = held_images[:1]
augment = v2.Compose([v2.RandomResizedCrop(config["input_size"][1:], scale=(0.3, 1)), v2.RandomHorizontalFlip()])


def batch_of(rows):
    images = torch.stack([augment(photos[row]) for row in rows]) / 255
    return v2.functional.normalize(images, config["mean"], config["std"]).contiguous(memory_format=torch.channels_last)


@torch.no_grad()
def held_logits(model):
    return torch.cat([model.eval()(part) for part in held_images.split(BATCH)]).numpy()


def add_gradients():
    for rows in torch.arange(len(photos)).split(BATCH)[:TAYLOR_BATCHES]:
        labels = torch.tensor([int(training[row]["label"]) for row in rows])
        F.cross_entropy(teacher(batch_of(rows)), labels).backward()


def pruned(recipe, ratio):
    importance, settings, is_inside = RECIPES[recipe]
    model = copy.deepcopy(teacher)
    for own, source in zip(model.parameters(), teacher.parameters(), strict=True):
        own.grad = source.grad.clone()
    attentions = [each for each in model.modules() if isinstance(each, timm.layers.Attention)]
    summed = [each for name, each in model.named_modules() if name.endswith((".conv2", ".fc2"))]
    tp.pruner.BasePruner(
        model,
        example,
        importance=importance(),
        pruning_ratio=ratio,
        ignored_layers=[model.get_classifier(), *(summed if is_inside else [])],
        num_heads={each.qkv: each.num_heads for each in attentions},
        # The cpu provider packs 16 channels of a convolution together.
        round_to=8 if attentions else 16,
        **settings,
    ).step()
    for each in attentions:
        each.attn_dim = each.qkv.out_features // 3
        each.head_dim = each.attn_dim // each.num_heads
        each.fused_attn = False
    model.zero_grad()
    return model.to(memory_format=torch.channels_last)


def exported(model):
    file = io.BytesIO()
    names = {"input_names": ["input"], "output_names": ["logits"]}
    torch.onnx.export(model.eval(), (example,), file, opset_version=20, dynamo=False, **names)
    return onnx.load_from_string(file.getvalue())


def tuned(model, rate, seconds):
    optimiser = torch.optim.AdamW(model.train().parameters(), rate, weight_decay=0.05, fused=True)
    start = time.process_time()
    while (done := (time.process_time() - start) / seconds) < 1:
        optimiser.param_groups[0]["lr"] = rate * min(1, 0.1 + done / 0.03) * (1 + math.cos(math.pi * done)) / 2
        images = batch_of(torch.randperm(len(photos))[:BATCH])
        with torch.no_grad():
            taught = teacher(images).softmax(1)
        optimiser.zero_grad()
        F.cross_entropy(model(images), taught).backward()
        optimiser.step()
    return model


def trial(recipe, rate):
    model = tuned(pruned(recipe, ratios[recipe]), rate, TRIAL_SHARE * job["seconds"])
    found = divergence(wanted, held_logits(model))
    print(f"{recipe} at a ratio of {ratios[recipe]:.3f} and a rate of {rate}: {found:.3f}", file=sys.stderr)
    return found, recipe, rate


add_gradients()
wanted = held_logits(teacher)
swept = {
    recipe: matching_ratio(lambda ratio, recipe=recipe: exported(pruned(recipe, ratio)), job["rival"], feeds[0])
    for recipe in RECIPES
}
print(swept, file=sys.stderr)
ratios = {recipe: ratio for recipe, (ratio, _) in swept.items()}
# A recipe that cannot come near the time would win by being slower.
nearest = min(share for _, share in swept.values())
start = time.process_time()
best = min(trial(recipe, RATES[0]) for recipe, (_, share) in swept.items() if share <= 1.1 * nearest)
_, recipe, rate = min(best, *(trial(best[1], rate) for rate in RATES[1:]))
model = tuned(pruned(recipe, ratios[recipe]), rate, job["seconds"] - (time.process_time() - start))
onnx.save(exported(model), job["out"])
print(json.dumps({"how": f"{recipe}, {ratios[recipe]:.0%} cut", "seconds": time.process_time() - start}))
