"""Exports a job's model from the hub. A text model gets its tokenizer beside it.

With `classes`, a timm model gets an untrained head for so many, and takes images of any size.
"""

from pathlib import Path

import torch

from examples import read_job

job = read_job()
folder = Path(job["out"]).parent
folder.mkdir(parents=True, exist_ok=True)


class Logits(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, input_ids, attention_mask):
        return self.model(input_ids=input_ids, attention_mask=attention_mask).logits


if job["name"].startswith("timm/"):
    import timm

    model = timm.create_model(job["name"].removeprefix("timm/"), pretrained=True, num_classes=job.get("classes"))
    inputs = {"input": torch.zeros(2, *model.pretrained_cfg["input_size"])}
    how = {"dynamic_shapes": ({0: "batch"},), "external_data": False, "verbose": False}
    if "classes" in job:
        how = {"dynamo": False, "opset_version": 20, "dynamic_axes": {"input": {0: "batch", 2: "height", 3: "width"}}}
else:
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(job["name"])
    model = Logits(AutoModelForSequenceClassification.from_pretrained(job["name"], attn_implementation="eager"))
    tokenizer.save_pretrained(folder)
    model.model.config.save_pretrained(folder)
    encoded = tokenizer(["a short text", "a text that is somewhat longer"], padding=True, return_tensors="pt")
    inputs = {name: encoded[name] for name in ("input_ids", "attention_mask")}
    # The peers recognise attention only as the older exporter writes its eager form.
    free = {name: {0: "batch", 1: "sequence"} for name in inputs}
    how = {"dynamo": False, "opset_version": 17, "dynamic_axes": {**free, "logits": {0: "batch"}}}

names = {"input_names": list(inputs), "output_names": ["logits"]}
torch.onnx.export(model.eval(), tuple(inputs.values()), job["out"], **names, **how)
print("{}")
