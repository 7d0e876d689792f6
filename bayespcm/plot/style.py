"""What the figures share."""

from collections.abc import Iterable, Sequence

from matplotlib.axes import Axes

MAIN, ACCENT, MUTED = "#3b6ea5", "#d1495b", "#8a8f98"


def axes_or_new(ax: Axes | None, *, frame: bool = False) -> Axes:
    """Return the given axes, or those of a new pyplot figure."""
    if ax is None:
        # Importing pyplot selects a display, which callers with their own axes may not want.
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(frame)
    return ax


def literal(labels: Iterable[object]) -> list[str]:
    """Return users' labels as text that matplotlib does not read as mathematics."""
    return [str(label).replace("$", r"\$") for label in labels]


def mark_truth(values: Sequence[float], ax: Axes) -> None:
    """Mark a known value in each row of a forest plot."""
    ax.plot(values, range(len(values)), "|", color=ACCENT, markersize=18, mew=2, label="truth")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
