"""udlrcfs beside its peers on six workloads, taking turns."""

import argparse
import shutil
from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median

import filesystems
from report import chart, median_ratio, table
from workloads import Workloads, ask_for_nothing, rate

TARGETS = [0.9, 0.9, 0.9, 0.5, 0.8, 0.9]

# By workload and filesystem, one for each round.
Rates = dict[str, dict[str, list[float]]]


def measure(names: list[str], rounds: int, mib: int, files: int) -> tuple[Rates, list[float]]:
    """Also returns the rates of bare round trips through FUSE."""
    round_trips = []
    rates: Rates = defaultdict(lambda: defaultdict(list))
    with ExitStack() as stack:
        mounts = {name: stack.enter_context(filesystems.ALL[name]()) for name in names}
        for index in range(rounds):
            order = names[index % len(names) :] + names[: index % len(names)]
            folders = {name: mounts[name] / f"round{index}" for name in order}
            suites = {name: Workloads(folder, mib, files).all() for name, folder in folders.items()}
            for folder in folders.values():
                folder.mkdir()
            for workload in suites[names[0]]:
                for name in order:
                    rates[workload][name].append(rate(suites[name][workload]))
            round_trips.append(rate(partial(ask_for_nothing, folders["udlrcfs"])))
            for folder in folders.values():
                shutil.rmtree(folder)
            # Freeing the space must not fall into the next round.
            filesystems.run("udlrcfs", "wait", mounts["udlrcfs"])
    return rates, round_trips


def yardstick(rates: dict[str, list[float]]) -> list[float]:
    return min(rates["btrfs"], rates["plain"], key=median)


def draw(rates: Rates, names: list[str], path: Path) -> None:
    with chart(path) as axes:
        for index, name in enumerate(names):
            ratios = [median_ratio(own[name], yardstick(own)) for own in rates.values()]
            places = [row + index / (len(names) + 1) for row in range(len(rates))]
            axes.bar_label(
                axes.barh(places, ratios, 1 / (len(names) + 1), label=name),
                fmt="%.2f",
                padding=2,
                size=8,
            )
        axes.set_yticks([row + 0.3 for row in range(len(rates))], list(rates))
        axes.invert_yaxis()
        axes.set_xlabel("speed as a ratio to btrfs raid6, or to plain ext4 where that is slower")
        axes.legend(frameon=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--mib", type=int, default=512, help="the size of the large file")
    parser.add_argument("--files", type=int, default=1500, help="the number of small files")
    parser.add_argument("--no-fuse-peers", action="store_true", help="leave out the two slow ones")
    parser.add_argument("--chart", type=Path, help="write an SVG here")
    options = parser.parse_args()
    names = list(filesystems.ALL)[: 3 if options.no_fuse_peers else None]
    rates, round_trips = measure(names, options.rounds, options.mib, options.files)
    rows: list[list[object]] = []
    for (workload, own), target in zip(rates.items(), TARGETS, strict=True):
        ratio = median_ratio(own["udlrcfs"], yardstick(own))
        rows.append(
            [workload, *(f"{median(own[name]):,.0f}" for name in names), f"{ratio:.2f}", target]
        )
    table(["workload", *names, "ratio", "target"], rows)
    print(f"A request that does no work takes {1e6 / median(round_trips):.0f} µs.")
    if options.chart:
        draw(rates, [name for name in names if name != "plain"], options.chart)


if __name__ == "__main__":
    main()
