"""What a repair reads under Zipf(1.0) reads of 2,000 files, on 16 backends with one lost."""

import argparse
import os
import random
from pathlib import Path

import filesystems
from filesystems import Pool, drop_caches, run
from report import chart, table
from workloads import MIB, PAGE, mebibyte

BACKENDS = 16
FILES = 2000
# Reed-Solomon of this width and tolerance has 13 data shards, and reads them all.
REED_SOLOMON = (BACKENDS / 13, 13.0)


def read_zipf(pool: Pool, seed: int, count: int, mib: int) -> None:
    # Popularity has nothing to do with where a file is stored.
    by_rank = random.Random(0).sample(range(FILES), FILES)
    chooser = random.Random(seed)
    drop_caches()
    for index in chooser.choices(by_rank, [1 / rank for rank in range(1, FILES + 1)], k=count):
        descriptor = os.open(pool.mnt / str(index), os.O_RDONLY)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)
        offset = chooser.randrange(mib * MIB // PAGE) * PAGE
        assert (
            os.pread(descriptor, PAGE, offset) == mebibyte(index)[offset % MIB :][:PAGE].tobytes()
        )
        os.close(descriptor)


def measure(pool: Pool, budget: int, mib: int) -> tuple[float, float]:
    """The space for each byte of data, and the blocks read for each block rebuilt."""
    pool.mount(f'heal = "off"\n[heat]\nbudget = "{budget}%"')
    read_zipf(pool, 1, 100_000, mib)
    pool.do("wait")
    space = pool.stored_bytes() / (FILES * mib * MIB)
    # Which files a backend holds is chance, so each is lost in turn.
    rebuilt = read = 0
    pool.do("umount")
    for index, backend in enumerate(pool.backends):
        backend.rename(backend.with_name("away"))
        pool.mount(f'heal = "off"\n[heat]\nbudget = "{budget}%"', "ro")
        read_zipf(pool, 2 + index, 5000, mib)
        counters = pool.status()["counters"]
        rebuilt += counters["local_repairs"] + counters["global_repairs"]
        read += counters["repair_reads"]
        pool.do("umount")
        backend.with_name("away").rename(backend)
    return space, read / rebuilt


def draw(points: dict[int, tuple[float, float]], path: Path) -> None:
    with chart(path) as axes:
        axes.plot(*zip(*points.values(), strict=True), "o-", label="udlrcfs, by budget")
        axes.plot(*REED_SOLOMON, "s", label="Reed-Solomon 13 + 3")
        for budget, point in points.items():
            axes.annotate(
                f"{budget}%" if budget else "all cold", point, (6, 6), textcoords="offset points"
            )
        axes.set(
            xlabel="bytes stored for each byte of data",
            ylabel="blocks read for each block rebuilt",
            ylim=(0, 14),
        )
        axes.legend(frameon=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=4, help="the size of each file")
    parser.add_argument(
        "--fill", type=float, default=0.7, help="the share of the disks that cold data takes"
    )
    parser.add_argument("--budgets", type=int, nargs="*", default=[0, 5, 10], help="in percent")
    parser.add_argument("--chart", type=Path, help="write an SVG here")
    options = parser.parse_args()
    pool = Pool(filesystems.WORK, BACKENDS)
    # The budget is a share of the disks, so they must have a known size.
    disk_mib = round(FILES * options.mib * 4 / 3 / options.fill / BACKENDS)
    for backend in pool.backends:
        run("mount", "--mkdir", "-t", "tmpfs", "-o", f"size={disk_mib}M", "none", backend.parent)
    pool.mount()
    for index in range(FILES):
        (pool.mnt / str(index)).write_bytes(mebibyte(index).tobytes() * options.mib)
    pool.do("umount")
    points = {budget: measure(pool, budget, options.mib) for budget in options.budgets}
    named = {
        f"heat, budget {budget}%" if budget else "all cold": point
        for budget, point in points.items()
    }
    named["Reed-Solomon, computed"] = REED_SOLOMON
    table(
        ["", "space", "reads"],
        ([name, f"{space:.2f}", f"{reads:.2f}"] for name, (space, reads) in named.items()),
    )
    if options.chart:
        draw(points, options.chart)


if __name__ == "__main__":
    main()
