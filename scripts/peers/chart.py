"""Draws each job's accuracies against the measured times, as an SVG file."""

import statistics

import matplotlib.pyplot as plt
from matplotlib.ticker import NullLocator, ScalarFormatter

from examples import read_job

STYLES = {
    "Original": ("#777777", "s"),
    "Trimtab": ("#0072b2", "o"),
    "Torch-Pruning": ("#d55e00", "^"),
    "onnxsim": ("#cc79a7", "v"),
    "ONNX Runtime": ("#009e73", "D"),
    "Stock timm": ("#e69f00", "P"),
}
TICKS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 100)

job = read_job()
plt.rcParams.update({"font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "trimtab"})
count = len(job["panels"])
figure, axes = plt.subplots(1, count, figsize=(2.6 * count, 3), layout="constrained", squeeze=False)
keys = {}
for axis, panel in zip(axes[0], job["panels"], strict=True):
    for tool, (colour, marker) in STYLES.items():
        own = [point for point in panel["points"] if point["tool"] == tool]
        places = sorted((point["ms"], statistics.mean(point["accuracies"])) for point in own)
        if places:
            (keys[tool],) = axis.plot(*zip(*places, strict=True), color=colour, marker=marker, linewidth=1)
    times = [point["ms"] for point in panel["points"]]
    axis.set(title=panel["title"], xlabel="Measured time, ms", xscale="log")
    axis.set_xticks(TICKS)
    axis.set_xlim(min(times) / 1.3, max(times) * 1.3)
    axis.xaxis.set(major_formatter=ScalarFormatter(), minor_locator=NullLocator())
    axis.title.set_size(9)
    axis.grid(color="#e5e5e5")
    axis.spines[["top", "right"]].set_visible(False)
axes[0][0].set_ylabel("Test accuracy, %")
figure.legend(keys.values(), keys.keys(), loc="outside lower center", ncols=len(keys), frameon=False)
figure.savefig(job["out"], metadata={"Date": None, "Creator": None, "Format": None, "Type": None})
print("{}")
