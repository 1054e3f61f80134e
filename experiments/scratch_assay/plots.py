"""Pictures of the fits and of the learned functions, with a column for each assay."""

import jax.numpy as jnp
import numpy as np
from assays import Assays
from laws import Law
from matplotlib import colormaps
from matplotlib.figure import Figure


def fits(assays: Assays, predictions: dict[str, np.ndarray]) -> Figure:
    """A row for each law: its solution as lines, over the mean of the replicates as dots."""
    figure, axes = _panels(len(predictions), assays)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(assays.times)))
    means = assays.replicates.mean(axis=1)
    for row, (name, predicted) in zip(axes, predictions.items(), strict=True):
        for panel, lines, dots in zip(row, predicted, means, strict=True):
            for i, time in enumerate(assays.times):
                panel.plot(assays.positions, dots[i], ".", color=colours[i], markersize=4)
                panel.plot(assays.positions, lines[i], color=colours[i], label=f"Day {time:g}")
            panel.set_xlabel("Position (mm)")
        row[0].set_ylabel(f"{name}: cells/mm²")
    _add_legend(figure)
    return figure


def curves(assays: Assays, networks: list[list[Law]], fisher: list[list[Law]]) -> Figure:
    """D, G and the delay. Each assay has the law of its mean, and then those of its folds."""
    figure, axes = _panels(3, assays)
    t = jnp.linspace(0, assays.times[-1], 100)
    for i, (spread, growth, delay) in enumerate(axes.T):
        u = jnp.linspace(0, assays.replicates[i].mean(axis=0).max(), 100)
        lines = [(law, {"color": "C0", "alpha": 0.35}) for law in networks[i][1:]]
        lines[0][1]["label"] = "Networks, two replicates"
        lines.append((networks[i][0], {"color": "C0", "linewidth": 2, "label": "Networks"}))
        lines.append((fisher[i][0], {"color": "C1", "linestyle": "--", "label": "Fisher"}))
        for law, style in lines:
            # Only the products with the delay are determined, so its peak is scaled to 1.
            peak = law.delay(t).max()
            spread.plot(u, peak * law.diffusivity(u), **style)
            growth.plot(u, peak * law.growth(u), **style)
            delay.plot(t, law.delay(t) / peak, **style)
        spread.set_xlabel("Cells/mm²")
        growth.set_xlabel("Cells/mm²")
        delay.set_xlabel("Days")
    for panel, label in zip(axes[:, 0], ["D (mm²/day)", "G (1/day)", "Delay"], strict=True):
        panel.set_ylabel(label)
    _add_legend(figure)
    return figure


def _panels(rows: int, assays: Assays) -> tuple[Figure, np.ndarray]:
    columns = len(assays.seeded)
    figure = Figure(figsize=(max(3 * columns, 7), 2.8 * rows + 0.5), layout="constrained")
    axes = figure.subplots(rows, columns, sharey="row", squeeze=False)
    for panel, count in zip(axes[0], assays.seeded, strict=True):
        panel.set_title(f"{count:,} cells seeded")
    return figure, axes


def _add_legend(figure: Figure) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels))
