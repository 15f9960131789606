"""Quantises a model with onnxruntime.quantization, for bench-int8.ts.

Usage: python ort-quantise.py MODEL FOLDER NAME...
Needs onnxruntime, onnx and sympy. FOLDER has feeds.json, which lists the calibration batches, and gets NAME.onnx.
"""

import json
import sys
from pathlib import Path

import numpy as np
from onnxruntime import quantization as q

import onnx

PRODUCTS = ["MatMul", "Gemm"]
STATIC = {"per_channel": True, "activation_type": q.QuantType.QUInt8, "weight_type": q.QuantType.QInt8}
SETTINGS = {
    "dynamic": {"op_types_to_quantize": PRODUCTS},
    "dynamic-channels": {"op_types_to_quantize": PRODUCTS, "per_channel": True},
    # Preparing adds shapes, with which the runtime fuses a kernel that is slower on a CPU.
    "dynamic-channels-unprepared": {"op_types_to_quantize": PRODUCTS, "per_channel": True},
    "dynamic-channels-7-bits": {"op_types_to_quantize": PRODUCTS, "per_channel": True, "reduce_range": True},
    "static": STATIC,
    "static-7-bits": {**STATIC, "reduce_range": True},
    "static-layers": {**STATIC, "op_types_to_quantize": ["Conv", *PRODUCTS]},
    "static-percentile": {**STATIC, "calibrate_method": q.CalibrationMethod.Percentile},
}


class Feeds(q.CalibrationDataReader):
    def __init__(self, folder):
        self.folder = folder
        self.batches = iter(json.loads((folder / "feeds.json").read_text()))

    def tensor(self, file, shape, type, **_):
        return np.fromfile(self.folder / file, np.float32).reshape(shape).astype(type)

    def get_next(self):
        batch = next(self.batches, None)
        return batch and {each["name"]: self.tensor(**each) for each in batch}


def prepared(model, folder, is_static):
    """As the documentation advises. A scale for each channel needs opset 13 in the static form."""
    path = folder / f"prepared-{'static' if is_static else 'dynamic'}.onnx"
    if path.exists():
        return path
    source = onnx.load(model)
    if is_static and any(each.domain == "" and each.version < 13 for each in source.opset_import):
        source = onnx.version_converter.convert_version(source, 13)
    try:
        q.quant_pre_process(source, path, auto_merge=True)
    except Exception:
        q.quant_pre_process(source, path, skip_symbolic_shape=True)
    return path


def main(model, folder, names):
    for name in names:
        is_static = name.startswith("static")
        source = model if name.endswith("unprepared") else prepared(model, folder, is_static)
        result = folder / f"{name}.onnx"
        if is_static:
            q.quantize_static(source, result, Feeds(folder), **SETTINGS[name])
        else:
            q.quantize_dynamic(source, result, **SETTINGS[name])


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), sys.argv[3:])
