"""Reading with backends lost, rebuilding one beside btrfs, and four programs at once."""

import argparse
import os
import shutil
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import filesystems
from filesystems import drop_caches, run
from report import median_ratio, table
from workloads import rate, read_large, read_pages, write_large

Rates = dict[str, list[float]]


def degraded(rates: Rates, mib: int) -> None:
    with filesystems.pool(settings='heal = "off"') as pool:
        for name in ["cold", "hot"]:
            (pool.mnt / name).touch()
            os.setxattr(pool.mnt / name, "user.udlrcfs.class", name.encode())
            write_large(pool.mnt / name, mib)
        for lost in range(3):
            pool.do("wait")
            rates[f"sequential {lost}"].append(rate(partial(read_large, pool.mnt / "cold", mib)))
            rates[f"random {lost}"].append(rate(partial(read_pages, pool.mnt / "hot", mib)))
            if lost < 2:
                shutil.rmtree(pool.backends[lost])


def four_at_once(work: Callable[[Path, int], int], folder: Path, mib: int) -> int:
    with ThreadPoolExecutor(4) as threads:
        return sum(threads.map(lambda index: work(folder / str(index), mib // 4), range(4)))


def parallel(rates: Rates, mib: int) -> None:
    with filesystems.udlrcfs() as mnt:
        for name, work in [("write", write_large), ("read", read_large)]:
            rates[f"{name} 1"].append(rate(partial(work, mnt / "one", mib)))
            rates[f"{name} 4"].append(rate(partial(four_at_once, work, mnt, mib)))


def timed(*command: object) -> float:
    """Runs per second."""
    drop_caches()
    started = time.perf_counter()
    run(*command)
    os.sync()
    return 1 / (time.perf_counter() - started)


def rebuild(rates: Rates, mib: int) -> None:
    with filesystems.pool(settings='heal = "off"') as pool:
        write_large(pool.mnt / "large", mib)
        shutil.rmtree(pool.backends[5])
        pool.do("wait")
        new = pool.backends[5].with_name("new")
        rates["rebuild"].append(
            timed("udlrcfs", "backend", "replace", pool.mnt, pool.backends[5], new)
        )
    with (
        filesystems.scratch("btrfs") as folder,
        filesystems.loop_devices(filesystems.images(folder, 7)) as devices,
    ):
        mnt = folder / "mnt"
        filesystems.make_btrfs(devices[:6], mnt)
        write_large(mnt / "large", mib)
        run("umount", mnt)
        run("wipefs", "--all", devices[5])
        run("btrfs", "device", "scan", "--forget", devices[5], check=False)
        filesystems.mount_btrfs(devices[:5], mnt, "degraded,noatime")
        rates["btrfs rebuild"].append(timed("btrfs", "replace", "start", "-Bf", 6, devices[6], mnt))
        run("umount", mnt)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--mib", type=int, default=512, help="the size of each file")
    options = parser.parse_args()
    rates: Rates = defaultdict(list)
    for _ in range(options.rounds):
        for part in [degraded, parallel, rebuild]:
            part(rates, options.mib)
    comparisons = [
        ("sequential read, one backend lost", "none lost", "sequential 1", "sequential 0", 0.8),
        ("sequential read, two lost", "none lost", "sequential 2", "sequential 0", 0.6),
        ("random reads of a hot file, one lost", "none lost", "random 1", "random 0", 0.5),
        ("four writers together", "one", "write 4", "write 1", 1.0),
        ("four readers together", "one", "read 4", "read 1", 1.0),
        ("replacing a lost backend", "btrfs", "rebuild", "btrfs rebuild", 1.0),
    ]
    table(
        ["speed of", "beside", "ratio", "target"],
        (
            [what, beside, f"{median_ratio(rates[ours], rates[theirs]):.2f}", target]
            for what, beside, ours, theirs, target in comparisons
        ),
    )


if __name__ == "__main__":
    main()
