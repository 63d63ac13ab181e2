"""How time and memory grow with the number of files and with the size of one."""

import argparse
import os
import subprocess
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from statistics import median

import filesystems
from filesystems import Pool, drop_caches
from report import table
from workloads import MIB, rate, read_large, seconds, write_large


def longest_pause_ms(pool: Pool, waiting: subprocess.Popen[bytes]) -> float:
    """Of requests that reach the daemon, reading and writing, while a command runs."""
    requests: list[Callable[[], object]] = [
        partial(os.statvfs, pool.mnt),
        partial(os.utime, pool.mnt / "wide"),
    ]
    longest = 0.0
    while waiting.poll() is None:
        for request in requests:
            started = time.perf_counter()
            request()
            longest = max(longest, time.perf_counter() - started)
        time.sleep(0.001)
    assert waiting.returncode == 0
    return longest * 1000


def mount_seconds(pool: Pool, options: str) -> float:
    """The median of three, each from empty caches."""
    times = []
    for _ in range(3):
        pool.do("umount")
        drop_caches()
        started = time.perf_counter()
        pool.mount(options=options)
        times.append(time.perf_counter() - started)
    return median(times)


def settled_memory(pool: Pool) -> int:
    """Of a read-only mount, so that no buffer of background work counts."""
    pool.do("umount")
    pool.mount(options="ro")
    time.sleep(3)
    memory = pool.memory_bytes()
    pool.do("umount")
    pool.mount()
    return memory


def file_path(pool: Pool, count: int, index: int) -> str:
    """Half are in one directory, and the rest in directories of a thousand."""
    return f"{pool.mnt}/{'wide' if index < count // 2 else index // 1000}/file-{index:07}.txt"


def create_files(pool: Pool, count: int) -> None:
    for index in range(count):
        path = file_path(pool, count, index)
        if index == 0 or (index >= count // 2 and index % 1000 == 0):
            os.mkdir(os.path.dirname(path))
        descriptor = os.open(path, os.O_CREAT | os.O_WRONLY)
        os.write(descriptor, b"x" * 1000)
        os.close(descriptor)
    pool.do("wait")


def checkpoint_bytes(pool: Pool) -> int:
    return next(pool.backends[0].glob("*/meta/checkpoint-*")).stat().st_size


def many_files(count: int) -> list[object]:
    with filesystems.pool() as pool:
        empty_bytes = settled_memory(pool)
        started = time.perf_counter()
        create_files(pool, count)
        create_us = (time.perf_counter() - started) / count * 1e6
        (pool.mnt / "change").touch()
        pause_ms = longest_pause_ms(pool, subprocess.Popen(["udlrcfs", "wait", pool.mnt]))
        load_s, mount_s = (mount_seconds(pool, options) for options in ["ro", "rw"])
        each_bytes = (settled_memory(pool) - empty_bytes) / count
        started = time.perf_counter()
        assert len(os.listdir(pool.mnt / "wide")) == count // 2
        list_us = (time.perf_counter() - started) / (count // 2) * 1e6
        checkpoint = checkpoint_bytes(pool) / count
    return [
        f"{count:,}",
        f"{create_us:.0f}",
        f"{each_bytes:.0f}",
        f"{checkpoint:.0f}",
        f"{mount_s:.2f}",
        f"{load_s:.2f}",
        f"{pause_ms:.0f}",
        f"{list_us:.2f}",
    ]


def hard_links(count: int) -> list[object]:
    """Each in a directory of its own below a tag, as in backups that share unchanged files."""
    with filesystems.pool() as pool:
        os.setxattr(pool.mnt, "user.udlrcfs.class", b"warm")
        (pool.mnt / "file").write_bytes(bytes(MIB))
        pool.do("wait")
        names = [pool.mnt / str(index) / "file" for index in range(count)]
        for name in names:
            name.parent.mkdir()
        linking = seconds(lambda: deque(map(partial(os.link, pool.mnt / "file"), names)))
        unlinking = seconds(lambda: deque(map(os.unlink, names)))
        return [f"{count:,}", *(f"{it / count * 1e6:.0f}" for it in [linking, unlinking])]


def one_file(gib: int) -> list[object]:
    with filesystems.pool() as pool:
        rates = [
            rate(partial(work, pool.mnt / "large", gib * 1024))
            for work in [write_large, read_large]
        ]
        return [gib, *(f"{it:,.0f}" for it in rates), pool.memory_bytes("VmHWM") // MIB]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, nargs="*", default=[100_000, 1_000_000])
    parser.add_argument("--gib", type=int, nargs="*", default=[2, 20])
    options = parser.parse_args()
    heading = [
        "files",
        "create, µs each",
        "memory, bytes each",
        "checkpoint, bytes each",
        "mount, s",
        "read-only, s",
    ]
    table([*heading, "longest pause, ms", "list, µs each"], map(many_files, options.files))
    table(
        ["links to one file", "link, µs each", "unlink, µs each"], map(hard_links, [6000, 60_000])
    )
    table(["GiB", "write, MiB/s", "read, MiB/s", "peak memory, MiB"], map(one_file, options.gib))


if __name__ == "__main__":
    main()
