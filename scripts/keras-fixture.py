"""Regenerates test/fixtures/keras: a Keras CNN as tf2onnx converts it, and what TensorFlow computes for it.

Usage: python scripts/keras-fixture.py
Needs tensorflow-cpu and tf2onnx; the stored files are from 2.22 and 1.17.
The arrays are named as in test/zoo/export.py.
"""

from pathlib import Path

import keras
import numpy as np
import tensorflow as tf
import tf2onnx
from keras import layers

FOLDER = Path(__file__).parent.parent / "test" / "fixtures" / "keras"


def build():
    """On an even size, "same" padding at stride 2 is one-sided."""
    image = keras.Input((None, None, 3), name="input")
    x = layers.Conv2D(12, 3, strides=2, padding="same", use_bias=False)(image)
    x = layers.ReLU()(layers.BatchNormalization()(x))
    branch = layers.SeparableConv2D(12, 3, padding="same")(x)
    x = layers.ReLU(6)(x + layers.BatchNormalization()(branch))
    x = layers.MaxPooling2D(3, strides=2, padding="same")(x)
    x = layers.SeparableConv2D(20, 3, strides=2, padding="same", activation="swish")(x)
    x = layers.Conv2D(24, 3, padding="same", activation="relu")(x)
    x = layers.AveragePooling2D(2)(layers.BatchNormalization()(x))
    x = layers.Dense(16, activation="relu")(layers.GlobalAveragePooling2D()(x))
    return keras.Model(image, layers.Dense(10, activation="softmax")(layers.Dropout(0.2)(x)))


def randomise(model, random):
    for weight in model.weights:
        shape = tuple(weight.shape)
        if len(shape) > 1:
            fan_in = np.prod(shape[:2] if weight.name == "depthwise_kernel" else shape[:-1])
            weight.assign(random.normal(0, fan_in**-0.5, shape))
        elif weight.name in ("gamma", "moving_variance"):
            weight.assign(random.uniform(0.5, 1.5, shape))
        else:
            weight.assign(random.normal(0, 0.2, shape))


def references(model, random):
    x = tf.constant(random.normal(size=(2, 32, 32, 3)), tf.float32)
    cotangent = random.normal(size=(2, 10)).astype(np.float32)
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = model(x, training=False)
        objective = tf.reduce_sum(y * cotangent)
    by_input, *by_weights = tape.gradient(objective, [x, *model.trainable_weights])
    arrays = {"input/input": x, "output/scores": y, "cotangent/scores": cotangent, "input_gradient/input": by_input}
    for weight, gradient in zip(model.trainable_weights, by_weights, strict=True):
        # Filters are stored in ONNX's layout.
        axes = (2, 3, 0, 1) if weight.name == "depthwise_kernel" else (3, 2, 0, 1) if weight.ndim == 4 else None
        for kind, values in (("parameter", weight), ("gradient", gradient)):
            arrays[f"{kind}/{weight.path}"] = np.transpose(values.numpy(), axes)
    return {name: np.ascontiguousarray(values) for name, values in arrays.items()}


def main():
    random = np.random.default_rng(0)
    model = build()
    randomise(model, random)
    FOLDER.mkdir(parents=True, exist_ok=True)
    np.savez(FOLDER / "keras.npz", **references(model, random))
    signature = [tf.TensorSpec(model.input_shape, tf.float32, name="input")]
    function = tf.function(lambda x: {"scores": model(x, training=False)})
    tf2onnx.convert.from_function(function, signature, output_path=str(FOLDER / "keras.onnx"))


if __name__ == "__main__":
    main()
