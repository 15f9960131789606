"""Writes test/fixtures/quality/coco.json: random boxes, and the mAP that pycocotools gives them."""

import json
from pathlib import Path

import numpy as np
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

random = np.random.default_rng(0)
images, truths, found = range(12), [], []


def rounded(values):
    return [round(float(value), 1) for value in values]


for image in images:
    for _ in range(random.integers(0, 5)):
        box, label = rounded([*random.uniform(0, 50, 2), *random.uniform(15, 45, 2)]), int(random.integers(3))
        entry = {"image_id": image, "category_id": label}
        crowd = int(random.random() < 0.15)
        truths.append({**entry, "id": len(truths) + 1, "bbox": box, "area": box[2] * box[3], "iscrowd": crowd})
        for _ in range(random.integers(0, 4)):
            guess = {"bbox": rounded(box + random.normal(0, 2, 4)), "score": round(random.random(), 5)}
            found.append({**entry, **guess, "category_id": label if random.random() < 0.8 else int(random.integers(4))})

fixture = json.dumps({"truths": truths, "found": found})
labels = COCO()
labels.dataset = {
    "info": {},
    "images": [{"id": image} for image in images],
    "categories": [{"id": label} for label in range(4)],
    "annotations": truths,
}
labels.createIndex()
evaluation = COCOeval(labels, labels.loadRes(found), "bbox")
evaluation.evaluate()
evaluation.accumulate()
evaluation.summarize()
path = Path(__file__).parent.parent / "fixtures/quality/coco.json"
path.write_text(json.dumps({**json.loads(fixture), "mAP": evaluation.stats[0]}) + "\n")
