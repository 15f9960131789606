"""A job's examples, prepared as its model's makers prescribe, and the session that runs a file on them."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import onnxruntime

TOKENS = 64
# The share of the training examples by which a peer chooses among its settings, and their largest number.
HELD_OUT = (0.1, 256)


def read_job():
    return json.loads(Path(sys.argv[1]).read_text())


def rows_of(job, split):
    with open(Path(job["data"]) / f"{split}.csv", newline="") as file:
        return list(csv.DictReader(file))


def split_training(job):
    rows = rows_of(job, "train")
    rows = [rows[at] for at in np.random.default_rng(0).permutation(len(rows))]
    count = min(round(HELD_OUT[0] * len(rows)), HELD_OUT[1])
    return rows[count:], rows[:count]


def photos_of(job, rows):
    from PIL import Image, ImageOps

    return [ImageOps.exif_transpose(Image.open(Path(job["data"]) / row["path"])).convert("RGB") for row in rows]


def timm_config(job):
    import timm

    return timm.data.resolve_data_config(timm.get_pretrained_cfg(job["name"].removeprefix("timm/")).to_dict())


def feeds_of(job, rows, is_padded=True):
    """One feed for each row."""
    if "text" in rows[0]:
        from transformers import AutoTokenizer

        how = {"padding": is_padded and "max_length", "truncation": True, "max_length": TOKENS}
        tokenizer = AutoTokenizer.from_pretrained(job["name"])
        encoded = (tokenizer(row["text"], return_tensors="np", **how) for row in rows)
        return [{name: each[name] for name in ("input_ids", "attention_mask")} for each in encoded]
    import timm

    transform = timm.data.create_transform(**timm_config(job))
    return [{"input": transform(photo)[None].numpy()} for photo in photos_of(job, rows)]


def session_of(model):
    """`model` is a path or a ModelProto."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(model if isinstance(model, str) else model.SerializeToString(), options)


def logits_of(model, feeds):
    session = session_of(model)
    return np.concatenate([session.run(None, feed)[0] for feed in feeds])


def divergence(wanted, found):
    """Kullback and Leibler's, between the classes of two arrays of logits."""
    p, q = (each - np.logaddexp.reduce(each, axis=1, keepdims=True) for each in (wanted, found))
    return float((np.exp(p) * (p - q)).sum(1).mean())
