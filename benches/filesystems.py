"""udlrcfs and its peers, each on six disks of which two may fail. Runs in its own namespaces."""

import json
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

WORK = Path(os.environ.get("BENCH_DIR", "/nonexistent"))
DISK_BYTES = 6 << 30


def run(*words: object, check: bool = True) -> str:
    command = [str(word) for word in words]
    done = subprocess.run(command, capture_output=True, text=True, timeout=3600, check=False)
    if check and done.returncode != 0:
        raise SystemExit(f"{' '.join(command)}: {done.stderr}")
    return done.stdout


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


@contextmanager
def scratch(name: str) -> Iterator[Path]:
    folder = WORK / name
    (folder / "mnt").mkdir(parents=True)
    yield folder
    shutil.rmtree(folder, ignore_errors=True)


def images(folder: Path, count: int = 6) -> list[Path]:
    paths = [folder / f"disk{index}" for index in range(count)]
    run("truncate", "-s", DISK_BYTES, *paths)
    return paths


def hide(*folders: str) -> None:
    """Keeps a peer's daemon from the machine's own state."""
    for folder in folders:
        run("mount", "--mkdir", "-t", "tmpfs", "none", folder)


class Pool:
    def __init__(self, folder: Path, backends: int = 6) -> None:
        self.mnt = folder / "mnt"
        self.config = folder / "dirs.toml"
        self.backends = [folder / f"d{index}" / "pool" for index in range(backends)]

    def mount(self, settings: str = "", options: str = "rw") -> None:
        self.config.write_text(
            f"backends = {json.dumps([str(it) for it in self.backends])}\n{settings}"
        )
        run(
            "udlrcfs",
            "mount",
            self.mnt,
            "--backends",
            self.config,
            "--log",
            WORK / "log",
            "-o",
            options,
        )

    def do(self, command: str) -> None:
        run("udlrcfs", command, self.mnt)

    def status(self) -> Any:
        return json.loads(run("udlrcfs", "status", "--json", self.mnt, check=False))

    def memory_bytes(self, field: str = "VmRSS") -> int:
        lines = Path(f"/proc/{self.status()['pid']}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024

    def stored_bytes(self) -> int:
        return int(run("du", "-scB1", *self.backends).splitlines()[-1].split()[0])


@contextmanager
def pool(name: str = "udlrcfs", settings: str = "") -> Iterator[Pool]:
    with scratch(name) as folder:
        mounted = Pool(folder)
        mounted.mount(settings)
        yield mounted
        mounted.do("umount")


@contextmanager
def udlrcfs() -> Iterator[Path]:
    with pool() as mounted:
        yield mounted.mnt


@contextmanager
def plain() -> Iterator[Path]:
    with scratch("plain") as folder:
        yield folder / "mnt"


@contextmanager
def loop_devices(paths: list[Path]) -> Iterator[list[str]]:
    devices = [run("losetup", "--find", "--show", "--direct-io=on", path).strip() for path in paths]
    try:
        yield devices
    finally:
        # Each is let go once its filesystem is unmounted.
        run("losetup", "--detach", *devices, check=False)


def mount_btrfs(devices: list[str], mnt: Path, options: str = "noatime") -> None:
    run("mount", "-o", ",".join([f"device={it}" for it in devices] + [options]), devices[0], mnt)


def make_btrfs(devices: list[str], mnt: Path) -> None:
    run("mkfs.btrfs", "--data", "raid6", "--metadata", "raid1c3", *devices)
    mount_btrfs(devices, mnt)


@contextmanager
def btrfs() -> Iterator[Path]:
    with scratch("btrfs") as folder, loop_devices(images(folder)) as devices:
        make_btrfs(devices, folder / "mnt")
        yield folder / "mnt"
        run("umount", folder / "mnt")


@contextmanager
def zfs_fuse() -> Iterator[Path]:
    hide("/var/lib/zfs", "/run/zfs", "/run/lock/zfs")
    # Without the timeouts it lets the kernel cache nothing.
    caching = ["--fuse-attr-timeout=1", "--fuse-entry-timeout=1"]
    daemon = subprocess.Popen(
        ["zfs-fuse", "--no-daemon", "--no-kstat-mount", *caching], stderr=subprocess.DEVNULL
    )
    time.sleep(2)
    with scratch("zfs") as folder:
        run("zpool", "create", "-m", folder / "mnt", "bench", "raidz2", *images(folder))
        yield folder / "mnt"
        run("umount", "--lazy", folder / "mnt", check=False)
        daemon.kill()
        daemon.wait()


@contextmanager
def gluster() -> Iterator[Path]:
    hide("/var/lib/glusterd", "/var/log/glusterfs", "/run/gluster")
    # It refuses bricks on localhost, so the host gets another loopback address and a name.
    (WORK / "hosts").write_text("127.0.0.1 localhost\n127.0.1.1 bench\n")
    run("mount", "--bind", WORK / "hosts", "/etc/hosts")
    run("hostname", "bench")
    run("ip", "link", "set", "lo", "up")
    run("glusterd", "--pid-file", WORK / "glusterd.pid")
    volume = ["gluster", "--mode=script", "volume"]
    with scratch("gluster") as folder:
        bricks = [f"bench:{folder}/brick{index}" for index in range(6)]
        run(*volume, "create", "bench", "disperse", 6, "redundancy", 2, *bricks, "force")
        run(*volume, "start", "bench")
        time.sleep(5)
        run("glusterfs", "--volfile-server=bench", "--volfile-id=bench", folder / "mnt")
        yield folder / "mnt"
        run("umount", "--lazy", folder / "mnt", check=False)
        run(*volume, "stop", "bench", check=False)


ALL: dict[str, Callable[[], AbstractContextManager[Path]]] = {
    "udlrcfs": udlrcfs,
    "btrfs": btrfs,
    "plain": plain,
    "zfs-fuse": zfs_fuse,
    "gluster": gluster,
}
