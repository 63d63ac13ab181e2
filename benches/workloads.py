"""The workloads. Writes count once they are durable, and each starts from empty caches."""

import os
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from filesystems import drop_caches

MIB = 1 << 20
PAGE = 4096
NOISE = memoryview(random.Random(0).randbytes(2 * MIB))


def rate(work: Callable[[], int]) -> float:
    """The units of work per second."""
    drop_caches()
    started = time.perf_counter()
    return work() / (time.perf_counter() - started)


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def mebibyte(index: int) -> memoryview:
    """Each differs from its neighbours, so that a misplaced read shows."""
    return NOISE[index % MIB :][:MIB]


def write_large(path: Path, mib: int) -> int:
    with path.open("wb", buffering=0) as file:
        for index in range(mib):
            file.write(mebibyte(index))
        os.fsync(file.fileno())
    return mib


def write_shuffled(path: Path, mib: int) -> int:
    """As a torrent arrives."""
    with path.open("wb", buffering=0) as file:
        for index in random.Random(2).sample(range(mib), mib):
            os.pwrite(file.fileno(), mebibyte(index), index * MIB)
        os.fsync(file.fileno())
    return mib


def overwrite_scattered(path: Path, mib: int, syncs: int = 20) -> int:
    """As in a disk image: blocks of 16 KiB, with an fsync after every 100."""
    chooser, block = random.Random(3), 4 * PAGE
    with path.open("r+b", buffering=0) as file:
        for _ in range(syncs):
            for _ in range(100):
                index, within = divmod(chooser.randrange(mib * MIB // block) * block, MIB)
                os.pwrite(file.fileno(), mebibyte(index)[within:][:block], index * MIB + within)
            os.fsync(file.fileno())
    return 100 * syncs


def write_tree(folder: Path, files: int = 3000) -> int:
    """Of up to 60 KB each."""
    for index in range(files):
        path = folder / str(index // 50) / str(index)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb", buffering=0) as file:
            file.write(mebibyte(index)[: 500 + index * 7919 % 60000])
            if index == files - 1:
                os.fsync(file.fileno())
    os.sync()
    return files


def sync_while(path: Path, goes_on: Callable[[], bool]) -> int:
    count = 0
    with path.open("wb", buffering=0) as file:
        while goes_on():
            file.write(mebibyte(count)[:PAGE])
            os.fsync(file.fileno())
            count += 1
    return count


def read_large(path: Path, mib: int) -> int:
    buffer = bytearray(MIB)
    with path.open("rb", buffering=0) as file:
        for index in range(mib):
            assert file.readinto(buffer) == MIB and buffer[-64:] == mebibyte(index)[-64:]
    return mib


def read_pages(path: Path, mib: int, count: int = 4000) -> int:
    chooser = random.Random(1)
    with path.open("rb", buffering=0) as file:
        for _ in range(count):
            index, within = divmod(chooser.randrange(mib * MIB // PAGE) * PAGE, MIB)
            page = os.pread(file.fileno(), PAGE, index * MIB + within)
            assert page == mebibyte(index)[within:][:PAGE].tobytes()
    return count


def ask_for_nothing(folder: Path, count: int = 5000) -> int:
    """The kernel caches no xattr of a FUSE mount, so each is one request that does no work."""
    for _ in range(count):
        os.getxattr(folder, "user.udlrcfs.effective_class")
    return count


@dataclass
class Workloads:
    folder: Path
    mib: int
    files: int

    def small(self, index: int) -> str:
        return f"{self.folder}/{index // 100}/{index}"

    def create_small(self) -> int:
        for index in range(self.files):
            if index % 100 == 0:
                os.mkdir(os.path.dirname(self.small(index)))
            with open(self.small(index), "wb", buffering=0) as file:
                file.write(mebibyte(index)[: 2 * PAGE])
                # sync(2) does not reach a FUSE daemon, and this does.
                if index == self.files - 1:
                    os.fsync(file.fileno())
        os.sync()
        return self.files

    def read_small(self) -> int:
        for index in range(self.files):
            with open(self.small(index), "rb", buffering=0) as file:
                assert file.read() == mebibyte(index)[: 2 * PAGE].tobytes()
        return self.files

    def append_and_sync(self, count: int = 300) -> int:
        with (self.folder / "log").open("wb", buffering=0) as file:
            for index in range(count):
                file.write(mebibyte(index)[:PAGE])
                os.fsync(file.fileno())
        return count

    def all(self) -> dict[str, Callable[[], int]]:
        """In an order in which each finds its files."""
        large = self.folder / "large"
        return {
            "sequential write, MiB/s": lambda: write_large(large, self.mib),
            "sequential read, MiB/s": lambda: read_large(large, self.mib),
            "random 4 KiB reads/s": lambda: read_pages(large, self.mib),
            "8 KiB files created/s": self.create_small,
            "8 KiB files read/s": self.read_small,
            "4 KiB writes with fsync/s": self.append_and_sync,
        }
