"""The cache before six modelled hard disks. It is on this machine's disk."""

import argparse
import os
import random
import shutil
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path
from statistics import median

import filesystems
from filesystems import WORK, Pool
from report import median_ratio, table
from spindles import Disks, hard_disks, touch_free_memory
from workloads import MIB, PAGE, Workloads, mebibyte, rate, read_pages, write_large

FILE_MIB = 4
SSD = WORK / "ssd"


def settings(mib: int) -> str:
    return f'[cache]\npath = "{SSD}"\nsize = "{mib} MiB"'


def plant(pool: Pool, count: int) -> None:
    for index in range(count):
        with (pool.mnt / str(index)).open("wb", buffering=0) as file:
            for part in range(FILE_MIB):
                file.write(mebibyte(index * FILE_MIB + part))
    pool.do("wait")


def zipf(count: int, reads: int, seed: int) -> list[int]:
    """Files, by a popularity that has nothing to do with their order."""
    files = random.Random(0).sample(range(count), count)
    weights = list(accumulate(1 / rank for rank in range(1, count + 1)))
    return random.Random(seed).choices(files, cum_weights=weights, k=reads)


def read_a_page_of_each(folder: Path, files: Sequence[int]) -> int:
    """Past the page cache, which would hold all of so small a pool."""
    chooser = random.Random(len(files))
    for index in files:
        part, within = divmod(chooser.randrange(FILE_MIB * MIB // PAGE) * PAGE, MIB)
        with (folder / str(index)).open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
            page = os.pread(file.fileno(), PAGE, part * MIB + within)
        assert page == mebibyte(index * FILE_MIB + part)[within:][:PAGE].tobytes()
    return len(files)


def row(name: str, ours: list[float], theirs: list[float], target: float) -> list[object]:
    ratio = f"{median_ratio(ours, theirs):.2f}"
    return [name, f"{median(ours):,.0f}", f"{median(theirs):,.0f}", ratio, target]


def skewed(disks: Disks, count: int, rounds: int) -> None:
    pool, cached = disks.pool, settings(count * FILE_MIB // 10)
    disks.attach(disks.store)
    pool.mount()
    plant(pool, count)
    pool.do("umount")
    pool.mount(cached)
    read_a_page_of_each(pool.mnt, zipf(count, 10 * count, 0))
    pool.do("wait")
    pool.do("umount")
    rates: dict[str, list[float]] = {cached: [], "": []}
    shares = []
    for seed in range(1, rounds + 1):
        for text, own in rates.items():
            disks.reboot()
            pool.mount(text)
            pool.do("wait")
            own.append(rate(partial(read_a_page_of_each, pool.mnt, zipf(count, 1000, seed))))
            if report := pool.status()["cache"]:
                shares.append(report["hit_bytes"] / (report["hit_bytes"] + report["miss_bytes"]))
            pool.do("umount")
    name = f"Zipf(1.0), with {median(shares):.0%} hits"
    table(
        ["4 KiB reads/s", "with", "without", "ratio", "target"],
        [row(name, rates[cached], rates[""], 2.5)],
    )


def cached_alone(disks: Disks, mib: int, rounds: int) -> None:
    def prepare(pool: Pool) -> dict[str, Callable[[], int]]:
        os.setxattr(pool.mnt, "user.udlrcfs.class", b"hot")
        work = Workloads(pool.mnt, mib, 5000)
        write_large(pool.mnt / "large", mib)
        work.create_small()
        pool.do("wait")
        return {name: read for name, read in work.all().items() if "read" in name}

    disks.attach(disks.model)
    disks.pool.mount(settings(2 * mib))
    with filesystems.pool() as fast:
        ours, theirs = prepare(disks.pool), prepare(fast)
        turns = {it: [(rate(ours[it]), rate(theirs[it])) for _ in range(rounds)] for it in ours}
    assert disks.pool.status()["cache"]["miss_bytes"] == 0
    disks.pool.do("umount")
    table(
        ["cached files", "from the cache", "a pool on that disk", "ratio", "target"],
        (
            row(name, [it[0] for it in own], [it[1] for it in own], 0.7)
            for name, own in turns.items()
        ),
    )


def rates_under(kind: str, disks: Disks, mib: int) -> dict[str, float]:
    """A cold cache is empty before each workload. A useless one is full of a file that nobody reads."""
    pool, rates = disks.pool, {}
    text = {"none": "", "cold": settings(4 * mib), "useless": settings(64)}[kind]
    work = Workloads(pool.mnt, mib, 2000)
    loads = work.all()
    loads["random 4 KiB reads/s"] = partial(read_pages, pool.mnt / "large", mib, 400)
    loads["4 KiB writes with fsync/s"] = partial(work.append_and_sync, 100)
    disks.attach(disks.model)
    shutil.rmtree(SSD, ignore_errors=True)
    pool.mount(text)
    write_large(pool.mnt / "idle", 80)
    os.setxattr(pool.mnt / "idle", "user.udlrcfs.class", b"hot" if kind == "useless" else b"cold")
    pool.do("wait")
    for name, load in loads.items():
        pool.do("umount")
        if kind == "cold":
            shutil.rmtree(SSD)
        pool.mount(text)
        while not pool.status()["is_verified"]:
            time.sleep(0.1)
        if name.startswith("sequential write"):
            touch_free_memory()
        rates[name] = rate(load)
    pool.do("umount")
    return rates


def unhelped(mib: int, rounds: int) -> None:
    """Each turn has new disks, since their memory is never given back."""
    rates: dict[str, dict[str, list[float]]] = {}
    for turn in range(rounds):
        for kind in random.Random(turn).sample(["none", "cold", "useless"], 3):
            with hard_disks() as disks:
                for name, found in rates_under(kind, disks, mib).items():
                    rates.setdefault(name, {}).setdefault(kind, []).append(found)
    rows: list[list[object]] = []
    for name, own in rates.items():
        ratios = [f"{median_ratio(own[it], own['none']):.2f}" for it in ("cold", "useless")]
        rows.append([name, f"{median(own['none']):,.0f}", *ratios])
    table(["workload", "without a cache", "cold, ratio", "useless, ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=["skewed", "cached", "unhelped"])
    parser.add_argument("--files", type=int, default=2000, help="of 4 MiB, for skewed reads")
    parser.add_argument("--mib", type=int, default=1024, help="of the large file")
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    parts = options.parts or ["skewed", "cached", "unhelped"]
    for name, measure, size in [
        ("skewed", skewed, options.files),
        ("cached", cached_alone, options.mib),
    ]:
        if name in parts:
            with hard_disks() as disks:
                measure(disks, size, options.rounds)
            shutil.rmtree(SSD)
    if "unhelped" in parts:
        unhelped(options.mib, options.rounds)


if __name__ == "__main__":
    main()
