"""Prints scores and losses of random outputs as PyTorch finds them, with their inputs, for scores.test.ts."""
import json

import torch
import torch.nn.functional as F

torch.manual_seed(0)
torch.set_num_threads(1)

def last(x):
    return x.movedim(1, -1).flatten().tolist()

def ssim(a, b):
    taps = torch.exp(-torch.arange(-5, 6).double() ** 2 / 4.5)
    window = torch.outer(taps, taps).flatten()[:, None] / taps.sum() ** 2
    a, b = (F.unfold(x.double().flatten(0, 1)[:, None], 11) for x in (a, b))

    def mean(x):
        return (window * x).sum(1, keepdim=True)

    da, db = a - mean(a), b - mean(b)
    light = (2 * mean(a) * mean(b) + 1e-4) / (mean(a) ** 2 + mean(b) ** 2 + 1e-4)
    return (light * (2 * mean(da * db) + 9e-4) / (mean(da ** 2) + mean(db ** 2) + 9e-4)).mean().item()

images = F.avg_pool2d(torch.rand(4, 3, 15, 19), 3, 1)
restored = images + torch.randn_like(images) * torch.tensor([0.01, 0.05, 0.1, 0.5]).view(4, 1, 1, 1)
clipped = restored.clamp(0, 1)
psnr = (-10 * torch.log10(((clipped - images).double() ** 2).mean((1, 2, 3)))).mean().item()

values = images * torch.tensor([1, 10, 100]).view(1, 3, 1, 1) + 1000
guesses = values + torch.randn_like(values) * 0.05
errors = (guesses - values).double()
r2 = (1 - (errors ** 2).mean((0, 2, 3)) / values.double().var((0, 2, 3), unbiased=False)).mean().item()

labels = torch.randint(3, (4, 13, 17))
logits = (torch.randn(4, 3, 13, 17) + F.one_hot(labels).movedim(-1, 1)).requires_grad_()
loss = F.cross_entropy(logits, labels)
loss.backward()
found = logits.argmax(1)
iou = sum((((found == c) & (labels == c)).sum() / ((found == c) | (labels == c)).sum()).item() for c in range(3)) / 3

print(json.dumps(dict(
    images=dict(outputs=last(restored), targets=last(images), scores=dict(psnr=psnr, ssim=ssim(clipped, images))),
    values=dict(outputs=last(guesses), targets=last(values),
                scores=dict(mse=(errors ** 2).mean().item(), mae=errors.abs().mean().item(), r2=r2)),
    classes=dict(outputs=last(logits), targets=labels.flatten().tolist(), scores=dict(meanIou=iou),
                 accuracy=(found == labels).double().mean().item(), loss=loss.item(), gradient=last(logits.grad)),
)))
