"""The README's chart of the headline ratios."""

from pathlib import Path

from matplotlib.figure import Figure

from .problems import Shape


def draw(ratios: dict[Shape, dict[str, float]], path: Path) -> None:
    """A group of bars for each shape: each library's time an iteration, over ours."""
    figure = Figure(figsize=(9.6, 2.7), layout="constrained")
    names = ["torchdhem", *dict.fromkeys(name for found in ratios.values() for name in found)]
    for axes, (shape, found) in zip(
        figure.subplots(1, len(ratios), sharey=True), ratios.items(), strict=True
    ):
        values = [({"torchdhem": 1.0} | found).get(name, 0) for name in names]
        bars = axes.barh(names, values, color=["#d1495b"] + ["#8d99ae"] * (len(names) - 1))
        labels = [f"{v:.{int(v < 10)}f}×" if v else "did not finish" for v in values]
        axes.bar_label(bars, labels, padding=3)
        title = f"{shape.n:,} rows, {shape.d} columns\n{shape.k} components, {shape.covariance}"
        axes.set_title(title, fontsize=10)
        axes.set(xlim=(0, 1.3 * max(values)), ylim=(len(names) - 0.5, -0.5), xticks=[])
        axes.spines[["top", "right", "bottom"]].set_visible(False)
        axes.tick_params(left=False)
    figure.suptitle("Time of one EM iteration, relative to torchdhem (float32; shorter is better)")
    figure.savefig(path, dpi=110)
