"""Tables in Markdown, and charts in SVG."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any


def table(heading: list[str], rows: Iterable[list[object]]) -> None:
    print("|", " | ".join(heading), "|\n" + "| --- " * len(heading) + "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def table_of_columns(unit: str, columns: Mapping[int, Mapping[str, object]]) -> None:
    """A column of named figures for each size."""
    names = next(iter(columns.values()))
    table(
        [unit, *(f"{size:,}" for size in columns)],
        ([name, *(column[name] for column in columns.values())] for name in names),
    )


def median_ratio(ours: list[float], theirs: list[float]) -> float:
    """Round by round, since the machine's speed drifts between rounds."""
    return median(one / other for one, other in zip(ours, theirs, strict=True))


@contextmanager
def chart(path: Path) -> Iterator[Any]:
    """Yields the axes to draw on."""
    from matplotlib import pyplot

    pyplot.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "udlrcfs"})
    figure, axes = pyplot.subplots(figsize=(8, 4.5), layout="constrained")
    axes.spines[["top", "right"]].set_visible(False)
    yield axes
    figure.savefig(path, metadata={"Date": None, "Creator": None})
