"""The README's main job on six modelled hard disks, which are remounted between its steps."""

import argparse
import os
from collections.abc import Iterator
from functools import partial

from filesystems import run
from report import table
from spindles import hard_disks
from workloads import MIB, seconds


def steps(gib: int) -> Iterator[list[object]]:
    with hard_disks() as disks:
        pool = disks.pool
        # The sources are in memory too, so that only the pool is timed.
        share, large = disks.store / "share", disks.store / "large"
        run("cp", "-a", "/usr/share", share)
        large.mkdir()
        for index in range(gib):
            with (large / f"{index}.iso").open("wb") as file:
                file.writelines(os.urandom(MIB) for _ in range(1024))

        def step(name: str, *command: object) -> list[object]:
            return [name, f"{seconds(partial(run, *command)):.1f}", pool.status()["health"]]

        def reboot() -> list[object]:
            pool.do("umount")
            disks.reboot()
            return ["mount again", f"{seconds(pool.mount):.1f}", pool.status()["health"]]

        def compare(when: str) -> Iterator[list[object]]:
            diff = ["diff", "-r", "--no-dereference"]
            yield step(f"`diff -r` of the tree, {when}", *diff, share, pool.mnt / "share")
            yield step(f"and of the {gib} GiB", *diff, large, pool.mnt / "large")

        disks.attach(disks.model)
        pool.mount()
        files = len(run("find", share, "-type", "f", "-printf", "."))
        mib = run("du", "-sm", "--apparent-size", share).split()[0]
        yield step(f"`cp -a` of {files:,} files, {mib} MiB", "cp", "-a", share, pool.mnt)
        yield step(f"`cp -a` of {gib} files of 1 GiB", "cp", "-a", large, pool.mnt)
        run("setfattr", "-n", "user.udlrcfs.class", "-v", "hot", pool.mnt / "large/0.iso")
        yield step("`wait`, with one of those tagged hot", "udlrcfs", "wait", pool.mnt)
        yield reboot()
        yield step("`rm -rf` of two backends", "rm", "-rf", pool.backends[1], pool.backends[4])
        yield from compare("while they refill")
        yield reboot()
        yield step("`wait` for the rest", "udlrcfs", "wait", pool.mnt)
        yield reboot()
        yield from compare("whole again")
        counters = pool.status()["counters"]
        assert counters["local_repairs"] + counters["global_repairs"] == 0
        for order in ["none", "inode"]:
            yield reboot()
            # Given /dev/null itself, tar would read no file.
            archive = f"tar --sort={order} -C {pool.mnt} -cf - share | cat >/dev/null"
            yield step(f"`tar --sort={order}` of the tree", "bash", "-o", "pipefail", "-c", archive)
        run("udlrcfs", "status", pool.mnt)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gib", type=int, default=3)
    table(["step", "s", "health after it"], steps(parser.parse_args().gib))


if __name__ == "__main__":
    main()
