"""Encryption and compression, each beside the same pool without."""

import argparse
import os
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import filesystems
from filesystems import Pool, images, loop_devices, run, scratch
from report import median_ratio, table
from spindles import hard_disks, touch_free_memory
from workloads import MIB, PAGE, Workloads, rate, write_large

ENCRYPTED = 'encryption.key_command = ["echo", "benchmark"]'
COMPRESSED = 'compression = "zstd"'
TREES = ["/usr/share", "/usr/lib"]

Figures = dict[str, float]


def compare(settings: str, measure: Callable[[str], Figures], rounds: int) -> None:
    """The two take turns at going first."""
    found: dict[str, dict[str, list[float]]] = {}
    for turn in range(rounds):
        for own in [settings, ""][:: 1 if turn % 2 else -1]:
            for name, figure in measure(own).items():
                found.setdefault(name, {}).setdefault(own, []).append(figure)
    rows: list[list[object]] = []
    for name, both in found.items():
        ours, theirs = both[settings], both[""]
        ratio = f"{median_ratio(ours, theirs):.3f}"
        rows.append([name, f"{median(ours):,.0f}", f"{median(theirs):,.0f}", ratio])
    table([settings, "with", "without", "ratio"], rows)


def six_workloads(mib: int, settings: str) -> Figures:
    with filesystems.pool(settings=settings) as pool:
        figures = {name: rate(it) for name, it in Workloads(pool.mnt, mib, 5000).all().items()}
        pool.do("wait")
        figures["KiB on the backends"] = pool.stored_bytes() / 1024
        (pool.mnt / "large").unlink()
        pool.do("wait")
        return figures | {"the same, small files alone": pool.stored_bytes() / 1024}


def some_text(mib: int) -> memoryview:
    """The machine's C headers and Python sources, over and over."""
    paths = sorted([*Path("/usr/include").rglob("*.h"), *Path("/usr/lib").rglob("*.py")])
    text = b"".join(path.read_bytes() for path in paths if path.is_file())
    return memoryview(text * (mib * MIB // len(text) + 1))[: mib * MIB]


def write_text(path: Path, text: memoryview) -> int:
    with path.open("wb", buffering=0) as file:
        for start in range(0, len(text), MIB):
            file.write(text[start:][:MIB])
        os.fsync(file.fileno())
    return len(text) // MIB


def read_text(path: Path, text: memoryview) -> int:
    buffer = bytearray(MIB)
    with path.open("rb", buffering=0) as file:
        for end in range(MIB, len(text) + 1, MIB):
            assert file.readinto(buffer) == MIB and buffer[-64:] == text[end - 64 : end]
    return len(text) // MIB


def read_pages_of_text(path: Path, text: memoryview, count: int = 4000) -> int:
    with path.open("rb", buffering=0) as file:
        for start in random.Random(1).sample(range(0, len(text), PAGE), count):
            assert os.pread(file.fileno(), PAGE, start) == text[start:][:PAGE].tobytes()
    return count


def on_this_disk(text: memoryview, settings: str) -> Figures:
    with filesystems.pool(settings=settings) as pool:
        noise = rate(partial(write_large, pool.mnt / "noise", len(text) // MIB))
        return {
            "incompressible, written, MiB/s": noise,
            **text_rates(pool, text),
            "text, random 4 KiB reads/s": rate(
                partial(read_pages_of_text, pool.mnt / "text", text)
            ),
        }


def text_rates(pool: Pool, text: memoryview) -> Figures:
    return {
        "text, written, MiB/s": rate(partial(write_text, pool.mnt / "text", text)),
        "text, read, MiB/s": rate(partial(read_text, pool.mnt / "text", text)),
    }


def on_hard_disks(text: memoryview, settings: str) -> Figures:
    with hard_disks() as disks:
        disks.attach(disks.model)
        disks.pool.mount(settings)
        touch_free_memory()
        figures = text_rates(disks.pool, text)
        return figures | {"text, MiB stored": disks.pool.status()["used_bytes"] / MIB}


@contextmanager
def compressing_btrfs() -> Iterator[Path]:
    with scratch("btrfs") as folder, loop_devices(images(folder, 1)) as devices:
        run("mkfs.btrfs", "--data", "single", "--metadata", "single", *devices)
        run("mount", "-o", "noatime,compress=zstd:1", devices[0], folder / "mnt")
        try:
            yield folder / "mnt"
        finally:
            run("umount", folder / "mnt")


def sizes_of(tree: str) -> list[object]:
    """With one copy of the metadata each, since btrfs keeps small files in that."""
    with compressing_btrfs() as mnt:
        run("cp", "-a", tree, mnt)
        run("btrfs", "filesystem", "sync", mnt)
        lines = run("btrfs", "filesystem", "df", "--raw", mnt).splitlines()
        theirs = sum(int(it.split("used=")[1]) for it in lines if it.startswith(("Data", "Meta")))
    with filesystems.pool(settings=COMPRESSED) as pool:
        run("cp", "-a", tree, pool.mnt)
        pool.do("wait")
        status = pool.status()
        metadata = sum(it.stat().st_size for it in pool.backends[0].glob("*/meta/*"))
        ours = status["used_bytes"] + metadata
    whole = status["used_bytes"] + status["compression_saved_bytes"]
    return [tree, *(f"{it / MIB:,.0f}" for it in (whole, ours, theirs)), f"{ours / theirs:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["encryption", "compression", "disks", "sizes"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--mib", type=int, default=1024, help="of each large file")
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    if "encryption" in options.parts:
        compare(ENCRYPTED, partial(six_workloads, options.mib), options.rounds)
    for part, measure in [("compression", on_this_disk), ("disks", on_hard_disks)]:
        if part in options.parts:
            compare(COMPRESSED, partial(measure, some_text(options.mib)), options.rounds)
    if "sizes" in options.parts:
        table(["MiB", "raw", "udlrcfs", "btrfs", "ratio"], map(sizes_of, TREES))


if __name__ == "__main__":
    main()
