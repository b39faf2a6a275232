"""The README's figure. It needs no download.

python benchmarks/figure.py
"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from linearmodels.datasets import munnell

from ifepanel import PanelIFE, simulate

BOTH = " + EntityEffects + TimeEffects"
CLUSTERED = {"cov_type": "clustered", "cluster_entity": True}
COLOURS = {"Two-way fixed effects": "C3", "ifepanel, damped": "C0"}


def simulated(ax, count=25):
    for seed in range(count):
        data = simulate.gong_kim(49, 25, rng=seed).data
        fits = (0, CLUSTERED), (1, {"method": "damped"})
        for (factors, options), colour in zip(fits, COLOURS.values(), strict=True):
            model = PanelIFE.from_formula("y ~ x" + BOTH, data, n_factors=factors)
            ax.plot(model.fit(**options).conf_int().loc["x"], [seed] * 2, c=colour)
    for (name, colour), place in zip(COLOURS.items(), (0.47, 0), strict=True):
        ax.text(place, count + 0.3, name, color=colour, ha="center")
    ax.axvline(0, ymax=0.9, color="0.3", linestyle=":")
    ax.set(yticks=[], ylim=(-1, count + 2), xlabel=f"95% intervals in {count} samples")
    ax.set_title("Simulated: a common shock, and no true effect", size=11)
    ax.spines["left"].set_visible(False)


def real(ax):
    data = munnell.load().set_index(["STATE", "YR"])
    model = PanelIFE.from_formula(
        "np.log(GSP) ~ np.log(P_CAP)" + BOTH, data, n_factors=2
    )
    methods = {
        "Robust errors": {"cov_type": "robust"},
        "Driscoll-Kraay": {"cov_type": "kernel"},
        "Clustered": CLUSTERED,
        "ifepanel, damped": {"method": "damped"},
    }
    rates = (
        100 * model.placebo("np.log(P_CAP)", 1000, methods=methods)["rejection_rate"]
    )
    bars = ax.barh(
        np.arange(4)[::-1], rates, color=["C3"] * 3 + ["C0"], tick_label=rates.index
    )
    ax.bar_label(bars, fmt="%.0f%%", padding=16)
    ax.axvline(5, color="0.3", linestyle=":")
    ax.set(
        xlabel="Placebos found significant at 5%, in percent",
        xlim=(0, 1.2 * rates.max()),
    )
    ax.set_title("Real: US states' output, with two factors", size=11)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    figure, axes = plt.subplots(1, 2, figsize=(9.5, 3), layout="constrained")
    for draw, ax in zip((simulated, real), axes, strict=True):
        ax.spines[["top", "right"]].set_visible(False)
        draw(ax)
    figure.savefig(Path(__file__).parent.parent / "docs" / "why.png", dpi=130)
