"""ONNX Runtime's transformer optimiser, and then its dynamic int8."""

import copy
import json
import tempfile
import time
from pathlib import Path

from onnxruntime.quantization import quantize_dynamic
from onnxruntime.transformers.optimizer import optimize_model

import onnx
from examples import read_job


def optimised(path):
    config = json.loads((Path(path).parent / "config.json").read_text())
    sizes = {"num_heads": config["n_heads"], "hidden_size": config["dim"]}
    # A higher level only adds passes that a session makes as it loads the model.
    model = optimize_model(path, model_type="bert", opt_level=0, **sizes).model
    model.opset_import.add(domain="com.microsoft", version=1)
    return model


def quantised(model):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "int8.onnx"
        # Shapes cannot be inferred through the optimiser's own ops.
        extra = {"DefaultTensorType": onnx.TensorProto.FLOAT}
        quantize_dynamic(copy.deepcopy(model), path, per_channel=True, extra_options=extra)
        return onnx.load(path)


if __name__ == "__main__":
    job, start = read_job(), time.process_time()
    onnx.save(quantised(optimised(job["file"])), job["out"])
    print(json.dumps({"how": "int8 by channel", "seconds": time.process_time() - start}))
