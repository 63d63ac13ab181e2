"""Writes, scrubs and rebuilds on modelled hard disks, beside one such disk and beside btrfs."""

import argparse
import shutil
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

from filesystems import Pool, drop_caches, run
from report import median_ratio, table
from spindles import btrfs_on_hard_disks, hard_disks, touch_free_memory
from workloads import (
    MIB,
    overwrite_scattered,
    rate,
    read_large,
    seconds,
    sync_while,
    write_large,
    write_shuffled,
    write_tree,
)

Figures = dict[str, float]

# The model's own MiB/s. Reading through ext4 reaches it in some runs, and falls short in others.
PLATTER = 100e6 / MIB

# What is shown, its figure, and the figure that it is compared with.
ROWS = [
    ("sequential write, cold, MiB/s", "cold write", "four disks write"),
    ("the same, hot", "hot write", "cold write"),
    ("the same on twelve disks", "twelve write", "cold write"),
    ("rebuilding a disk, cold, MiB/s written", "cold rebuild", "one disk write"),
    ("the same, hot", "hot rebuild", "one disk write"),
    ("reading meanwhile, MiB/s", "read in rebuild", "degraded read"),
    ("and that rebuild, MiB/s written", "rebuild in read", "cold rebuild"),
    ("rebuilding onto 17 disks, cold, MiB/s written", "cold spread", "one disk write"),
    ("the same, hot", "hot spread", "one disk write"),
    ("the same, MiB/s of files made safe, hot", "hot safe", "cold safe"),
    ("scrub, cold, MiB/s read", "cold scrub", "six disks read"),
    ("the same, hot", "hot scrub", "six disks read"),
    ("promoting a file, MiB/s", "promotion", "cold write"),
    ("fsyncs/s beside a copy", "pool fsyncs", "btrfs fsyncs"),
    ("that copy, MiB/s", "pool copy", "four disks write"),
    ("scattered overwrites/s", "pool overwrites", "btrfs overwrites"),
    ("writing a tree, files/s", "pool tree", "btrfs tree"),
    ("reading a file written shuffled, MiB/s", "pool shuffled", "btrfs shuffled"),
]


@contextmanager
def pool_on_hard_disks(count: int = 6, settings: str = "heal = 'off'") -> Iterator[Pool]:
    with hard_disks(count) as disks:
        disks.attach(disks.model)
        disks.pool.mount(settings)
        yield disks.pool


def write_rate(file: Path, mib: int) -> float:
    touch_free_memory()
    return rate(partial(write_large, file, mib))


def one_disk(mib: int) -> Figures:
    with hard_disks(1) as disks:
        disks.attach(disks.model)
        write = write_rate(disks.pool.backends[0], mib // 4)
    return {"one disk write": write, "four disks write": 4 * write, "six disks read": 6 * PLATTER}


def rebuild(pool: Pool) -> float:
    """From when the backend has been made anew, which leaves out the pause before that."""
    lost = pool.backends[2]
    pool.do("umount")
    shutil.rmtree(lost)
    pool.mount("heal = 'off'")
    drop_caches()
    with ThreadPoolExecutor() as threads:
        repair = threads.submit(pool.do, "repair")
        while not (lost / "label").exists() and not repair.done():
            time.sleep(0.01)
        taken = seconds(repair.result)
    return int(run("du", "-sm", lost).split()[0]) / taken


def read_beside_rebuild(mib: int) -> Figures:
    with pool_on_hard_disks() as pool:
        file, lost = pool.mnt / "large", pool.backends[2]
        write_large(file, mib)
        pool.do("umount")
        shutil.rmtree(lost)
        pool.mount("heal = 'off'")
        figures = {"degraded read": rate(partial(read_large, file, mib))}
        pool.do("umount")
        pool.mount()
        while not any(lost.glob("*/shards/*/*")):
            time.sleep(0.01)
        drop_caches()
        before = pool.status()["counters"]["backend_written_bytes"]
        taken = seconds(partial(read_large, file, mib))
        written = pool.status()["counters"]["backend_written_bytes"] - before
        return figures | {"read in rebuild": mib / taken, "rebuild in read": written / MIB / taken}


def spread_rebuild(name: str, mib: int) -> Figures:
    """Of 18 disks with stripes on 16, from when `replace_after` starts until it has moved the last shard."""
    with pool_on_hard_disks(18, "replace_after = '2s'") as pool:
        run("udlrcfs", "class", pool.mnt, name)
        write_large(pool.mnt / "large", mib)
        pool.do("wait")
        before = pool.status()
        drop_caches()
        run("umount", "--lazy", pool.backends[2].parent)
        while not pool.status()["rebuild"]:
            time.sleep(0.02)
        started = time.perf_counter()
        while pool.status()["rebuild"]:
            time.sleep(0.05)
        taken = time.perf_counter() - started
        pool.do("wait")
        assert pool.status()["health"] == "healthy"
        read_large(pool.mnt / "large", mib)
        lost_mib = before["backends"][2]["shard_bytes"] / MIB
        return {f"{name} spread": lost_mib / taken, f"{name} safe": mib / taken}


def upkeep(name: str, mib: int) -> Figures:
    with pool_on_hard_disks() as pool:
        run("udlrcfs", "class", pool.mnt, name)
        file = pool.mnt / "large"
        figures = {f"{name} write": write_rate(file, mib)}
        pool.do("wait")
        drop_caches()
        figures[f"{name} scrub"] = pool.stored_bytes() / MIB / seconds(partial(pool.do, "scrub"))
        figures[f"{name} rebuild"] = rebuild(pool)
        if name == "cold":
            promote = f"udlrcfs class {file} hot && udlrcfs wait {pool.mnt}"
            touch_free_memory()
            figures["promotion"] = mib / seconds(partial(run, "sh", "-c", promote))
        read_large(file, mib)
        return figures


def memory(name: str, readers: int, mib: int) -> list[object]:
    """Over a write and a scrub. The readers start once the write is at full speed."""
    with pool_on_hard_disks() as pool, ThreadPoolExecutor(readers + 1) as threads:
        run("udlrcfs", "class", pool.mnt, name)
        files = [pool.mnt / str(index) for index in range(readers)]
        for file in files:
            write_large(file, mib // 8)
        drop_caches()
        jobs = [threads.submit(write_large, pool.mnt / "large", mib)]
        time.sleep(2.5)
        jobs += [threads.submit(read_large, file, mib // 8) for file in files]
        for job in jobs:
            job.result()
        pool.do("scrub")
        sizes = [pool.memory_bytes("VmHWM")]
        for pause in [3, 32]:
            time.sleep(pause)
            sizes.append(pool.memory_bytes())
        return [name, readers, *(size // MIB for size in sizes)]


def mixed(name: str, folder: Path, mib: int) -> Figures:
    copy, shuffled = folder / "copy", folder / "shuffled"
    figures = {"tree": rate(partial(write_tree, folder / "tree"))}
    write_shuffled(shuffled, mib // 2)
    figures["shuffled"] = rate(partial(read_large, shuffled, mib // 2))
    with ThreadPoolExecutor() as threads:
        started, copying = time.perf_counter(), threads.submit(write_large, copy, mib)
        count = sync_while(folder / "log", lambda: not copying.done())
        taken = time.perf_counter() - started
    figures |= {"fsyncs": count / taken, "copy": copying.result() / taken}
    figures["overwrites"] = rate(partial(overwrite_scattered, copy, mib // 4))
    return {f"{name} {work}": figure for work, figure in figures.items()}


def one_round(mib: int) -> Figures:
    figures = one_disk(mib) | upkeep("cold", mib) | upkeep("hot", mib)
    figures |= read_beside_rebuild(mib)
    figures |= spread_rebuild("cold", 2 * mib) | spread_rebuild("hot", 2 * mib)
    with pool_on_hard_disks(12) as pool:
        figures["twelve write"] = write_rate(pool.mnt / "large", mib)
    with pool_on_hard_disks() as pool:
        figures |= mixed("pool", pool.mnt, mib // 4)
    with btrfs_on_hard_disks() as folder:
        return figures | mixed("btrfs", folder, mib // 4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=2048, help="it takes six times that in memory")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    rounds = [one_round(arguments.mib) for _ in range(arguments.rounds)]
    seen = {name: [figures[name] for figures in rounds] for name in rounds[0]}

    def shown(name: str) -> str:
        figure = median(seen[name])
        return f"{figure:,.0f}" if figure >= 20 else f"{figure:.1f}"

    def row(work: str, own: str, other: str) -> list[object]:
        ratio = median_ratio(seen[own], seen[other])
        return [work, shown(own), other, shown(other), f"{ratio:.2f}"]

    table(["work", "udlrcfs", "beside", "its rate", "ratio"], (row(*it) for it in ROWS))
    loads = [("cold", 0), ("hot", 0), ("hot", 6)]
    rows = [memory(name, readers, arguments.mib) for name, readers in loads]
    table(["class", "readers", "peak MiB", "3 s later", "35 s later"], rows)


if __name__ == "__main__":
    main()
