"""What snapshots cost, with many files."""

import argparse
import json
import os
import random
import shutil
import subprocess
import time
from collections.abc import Callable
from functools import partial
from statistics import median

import filesystems
from filesystems import Pool, drop_caches, run
from report import table_of_columns
from scale import (
    checkpoint_bytes,
    create_files,
    file_path,
    longest_pause_ms,
    mount_seconds,
    settled_memory,
)
from workloads import Workloads, rate, seconds

SNAPSHOTS = 100
CHANGED_SHARE = 0.001


def snapshot(pool: Pool, verb: str, *names: str) -> str:
    return run("udlrcfs", "snapshot", verb, pool.mnt, *names, "--json")


def change_some(pool: Pool, count: int, chooser: random.Random) -> None:
    """Half are overwritten, and half replaced as an editor does."""
    for turn, index in enumerate(chooser.sample(range(count), int(count * CHANGED_SHARE))):
        path = file_path(pool, count, index)
        target = f"{path}.new" if turn % 2 else path
        with open(target, "wb") as file:
            file.write(b"y" * 1000)
        os.rename(target, path)


def commit(pool: Pool) -> None:
    root = os.open(pool.mnt, os.O_RDONLY)
    os.fsync(root)
    os.close(root)


def idle_memory(pool: Pool) -> int:
    pool.do("wait")
    drop_caches()
    time.sleep(3)
    return pool.memory_bytes()


def workloads(pool: Pool, has_snapshot: bool) -> dict[str, float]:
    """With snapshots, one more is taken before each workload, and deleted afterwards."""
    folder = pool.mnt / "work"
    folder.mkdir()
    rates, taken = {}, []
    for name, work in Workloads(folder, 512, 5000).all().items():
        if has_snapshot:
            taken.append(json.loads(snapshot(pool, "create"))["name"])
        rates[name] = rate(work)
    shutil.rmtree(folder)
    if taken:
        snapshot(pool, "delete", *taken)
    pool.do("wait")
    return rates


def measure(count: int, rounds: int) -> dict[str, str]:
    with filesystems.pool() as pool, filesystems.scratch("twin") as folder:
        empty_bytes = settled_memory(pool)
        create_files(pool, count)
        pool.do("umount")
        # The same files without snapshots, so that the two can take turns.
        twin = Pool(folder)
        for own, other in zip(pool.backends, twin.backends, strict=True):
            shutil.copytree(own, other)
        pool.mount()
        memory, checkpoint = settled_memory(pool) - empty_bytes, checkpoint_bytes(pool)
        chooser, pauses, noise = random.Random(1), [], []

        def pause_during(*words: object) -> float:
            command = ["udlrcfs", *map(str, words)]
            return longest_pause_ms(pool, subprocess.Popen(command, stdout=subprocess.PIPE))

        for index in range(SNAPSHOTS):
            change_some(pool, count, chooser)
            pauses.append(pause_during("snapshot", "create", pool.mnt, index))
            noise.append(pause_during("status", pool.mnt))
        change_some(pool, count, chooser)
        twin.mount()
        chooser.seed(1)
        for _ in range(SNAPSHOTS + 1):
            change_some(twin, count, chooser)
            commit(twin)
        growth = idle_memory(pool) - idle_memory(twin)
        more_memory = settled_memory(pool) - empty_bytes - memory
        figures = {
            "longest pause while one is taken, median, ms": f"{median(pauses):.1f}",
            "the longest of all, ms": f"{max(pauses):.1f}",
            "those over 20 ms": f"{sum(it > 20 for it in pauses)}",
            "the longest of all during `status`, ms": f"{max(noise):.1f}",
            "more memory, %": f"{100 * more_memory / memory:.0f}",
            "the same before a remount, %": f"{100 * growth / memory:.0f}",
            "longer checkpoint, %": f"{100 * (checkpoint_bytes(pool) / checkpoint - 1):.0f}",
            "mount, s": f"{mount_seconds(pool, 'rw'):.2f}",
        }
        pool.do("wait")

        def note_ms(name: str, work: Callable[[], object]) -> None:
            figures[f"{name}, ms"] = f"{seconds(work) * 1000:.0f}"

        def delete(name: str) -> None:
            snapshot(pool, "delete", name)
            # This waits for what the snapshot alone held to be freed.
            snapshot(pool, "list")

        note_ms("`snapshot list`", partial(snapshot, pool, "list"))
        note_ms("`snapshot create`", partial(snapshot, pool, "create", "last"))
        note_ms("deleting one, and `snapshot list`", partial(delete, "50"))
        twin.do("umount")
        twin.mount()
        twin.do("wait")
        turns = [(workloads(pool, True), workloads(twin, False)) for _ in range(rounds)]
        twin.do("umount")
        for name in turns[0][0]:
            ratio = median(own[name] / plain[name] for own, plain in turns)
            figures[f"{name.split(',')[0].removesuffix('/s')}, ratio"] = f"{ratio:.2f}"
        return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--rounds", type=int, default=11)
    options = parser.parse_args()
    table_of_columns("files", {it: measure(it, options.rounds) for it in options.files})


if __name__ == "__main__":
    main()
