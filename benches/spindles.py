"""A pool on modelled hard disks (spindles.c), each with ext4. Their bytes are in memory."""

import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filesystems import Pool, drop_caches, images, loop_devices, make_btrfs, run, scratch


class Disks:
    def __init__(self, folder: Path, count: int) -> None:
        self.pool = Pool(folder, count)
        self.store, self.model = folder / "store", folder / "model"
        run("mount", "--mkdir", "-t", "tmpfs", "-o", "size=90%", "none", self.store)
        self.images = images(self.store, count)
        for image in self.images:
            run("truncate", "-s", "16G", image)
            run("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", image)
        flags = run("pkg-config", "--cflags", "--libs", "fuse3").split()
        run("cc", "-O2", "-o", folder / "spindles", Path(__file__).with_suffix(".c"), *flags)
        self.model.mkdir()
        run(folder / "spindles", self.store, self.model)

    def attach(self, source: Path) -> None:
        """From `model`, or from `store` to fill them without the delays."""
        for image, backend in zip(self.images, self.pool.backends, strict=True):
            loop = run("losetup", "--find", "--show", "--direct-io=on", source / image.name).strip()
            try:
                run("mount", "--mkdir", "-o", "noatime", loop, backend.parent)
            finally:
                # It is let go once its filesystem is unmounted.
                run("losetup", "--detach", loop)

    def detach(self) -> None:
        run("umount", *(backend.parent for backend in self.pool.backends))

    def reboot(self) -> None:
        self.detach()
        drop_caches()
        self.attach(self.model)


def touch_free_memory() -> None:
    """A virtual machine may give free pages to its host. Fetching them back would slow the model."""
    size = min(11 << 30, os.sysconf("SC_AVPHYS_PAGES") * mmap.PAGESIZE // 2)
    mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()


@contextmanager
def hard_disks(count: int = 6) -> Iterator[Disks]:
    with scratch("disks") as folder:
        disks = Disks(folder, count)
        try:
            yield disks
        finally:
            # The model must outlive the filesystems on it.
            run("udlrcfs", "umount", "--force", disks.pool.mnt, check=False)
            points = [backend.parent for backend in disks.pool.backends]
            run("umount", *points, check=False)
            run("umount", "--lazy", disks.model, disks.store, check=False)


@contextmanager
def btrfs_on_hard_disks() -> Iterator[Path]:
    with hard_disks() as disks:
        # It must find no ext4 there.
        run("wipefs", "--all", *disks.images)
        with loop_devices([disks.model / image.name for image in disks.images]) as devices:
            make_btrfs(devices, disks.pool.mnt)
            try:
                yield disks.pool.mnt
            finally:
                run("umount", disks.pool.mnt)
