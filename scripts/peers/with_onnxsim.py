"""Prunes a file with onnxsim to the time of the file `rival`, and mends it by onnxsim's own fits.

A text model first goes through ONNX Runtime's optimiser, without which onnxsim finds no heads, and with `int8` it is
quantised last. The divergence on held-out examples chooses the recipe, and whether a fit is kept. The sweeps of the
ratio are not counted. The fits read `examples` of the training split, and the ranking a quarter of those.
"""

import json
import sys
import time

import onnxsim
from with_onnxruntime import optimised, quantised

import onnx
from examples import divergence, feeds_of, logits_of, read_job, split_training
from sweep import matching_ratio

job = read_job()
training, held_out = split_training(job)
is_text = "text" in training[0]
timed = feeds_of(job, held_out[:1])[0]
feeds, held_feeds = (feeds_of(job, rows[: job["examples"]], is_padded=False) for rows in (training, held_out))
ranking = feeds[: len(feeds) // 4]
wanted = logits_of(job["file"], held_feeds)
if is_text:
    whole = optimised(job["file"])
else:
    whole, _ = onnxsim.simplify(job["file"], overwrite_input_shapes={"input": list(timed["input"].shape)})

# Multiples of the ratio for heads and for whole blocks, besides that for channels.
RECIPES = {"channels": (0, 0)}
if is_text:
    RECIPES |= {"channels and heads": (1, 0), "channels and half as many heads": (0.5, 0)}
elif any(node.op_type == "Softmax" for node in whole.graph.node):
    RECIPES |= {"channels and blocks": (0, 0.25)}


def pruned(recipe, ratio, is_ranked=True):
    """Ranking by Wanda's measure, which onnxsim advises, changes no shape. So a sweep goes without it."""
    (heads, blocks), model = RECIPES[recipe], whole
    if blocks:
        model = onnxsim.apply_transformer_block_pruning(model, ranking[:8], sparsity=blocks * ratio)
    if heads and is_ranked:
        model = onnxsim.apply_attention_head_wanda_pruning_cpp(model, ranking, sparsity=heads * ratio)
    elif heads:
        model = onnxsim.apply_attention_head_pruning_cpp(model, sparsity=heads * ratio)
    if is_ranked:
        model = onnxsim.apply_structured_wanda_pruning_cpp(model, ranking, sparsity=ratio)
    else:
        model = onnxsim.apply_structured_pruning_cpp(model, sparsity=ratio)
    del model.graph.value_info[:]
    return model


def finished(model):
    return quantised(model) if job.get("int8") else model


def judged(model, label):
    found = divergence(wanted, logits_of(model, held_feeds))
    print(f"{label}: {found:.3f}", file=sys.stderr)
    return found


def with_matched_statistics(model):
    """Only a convolution that keeps all its channels can be matched to the original's."""

    def widths_of(each):
        sizes = {weight.name: weight.dims[0] for weight in each.graph.initializer if weight.dims}
        return {node.output[0]: sizes[node.input[1]] for node in each.graph.node if node.op_type == "Conv"}

    before = widths_of(whole)
    names = [name for name, width in widths_of(model).items() if width == before[name]]
    how = {"calibration_data": ranking, "target_model": whole}
    return onnxsim.recover_batch_norm(model, names, **how) if len(names) > 1 else model


# These keep widths at multiples of 16: those of a transformer's 768 channels or more, and of a CNN's 128 or more.
steps = 48 if len(RECIPES) > 1 else 8
swept = {
    recipe: matching_ratio(lambda ratio, own=recipe: finished(pruned(own, ratio, False)), job["rival"], timed, steps)
    for recipe in RECIPES
}
print(swept, file=sys.stderr)
nearest = min(share for _, share in swept.values())
start = time.process_time()
models = {recipe: pruned(recipe, ratio) for recipe, (ratio, share) in swept.items() if share <= 1.1 * nearest}
least, recipe = min((judged(model, recipe), recipe) for recipe, model in models.items())
model = models[recipe]
for mend in (with_matched_statistics, lambda each: onnxsim.apply_pruning_finetune(whole, each, feeds)):
    mended = mend(model)
    if mended is not model and (found := judged(mended, "mended")) < least:
        least, model = found, mended
onnx.save(finished(model), job["out"])
print(json.dumps({"how": f"{recipe}, {swept[recipe][0]:.0%} cut", "seconds": time.process_time() - start}))
