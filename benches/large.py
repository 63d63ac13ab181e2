"""What grows with the number of stripes, on six modelled hard disks."""

import argparse
import os
import shutil
import sys
import time
import urllib.request
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from filesystems import WORK, Pool, run
from report import table
from spindles import hard_disks
from workloads import MIB, seconds

PORT = 9464
# 100 TB in five million files.
FILES_PER_STRIPE = 5 / 6
SETTINGS = f"metrics = {PORT}"


def milliseconds(work: Callable[[], object]) -> str:
    return f"{median(seconds(work) for _ in range(21)) * 1000:.1f}"


def until(has_happened: Callable[[], object]) -> None:
    deadline = time.monotonic() + 3600
    while not has_happened():
        if time.monotonic() > deadline:
            raise SystemExit("the pool has made no progress for an hour")
        time.sleep(0.05)


def scrape() -> None:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{PORT}/metrics") as page:
        page.read()


def read(path: Path) -> None:
    with path.open("rb", buffering=0) as file:
        file.read(4096)


def sync(path: Path) -> None:
    with path.open("wb", buffering=0) as file:
        file.write(bytes(4096))
        os.fsync(file.fileno())


def idle_percent(pool: Pool) -> float:
    threads = Path(f"/proc/{pool.status()['pid']}/task")

    def nanoseconds() -> dict[Path, int]:
        return {it: int((it / "schedstat").read_text().split()[0]) for it in threads.iterdir()}

    before = nanoseconds()
    time.sleep(10)
    return sum(now - before.get(it, 0) for it, now in nanoseconds().items()) / 1e8


def measure(stripes: int) -> dict[str, object]:
    with hard_disks() as disks:
        pool = disks.pool
        disks.attach(disks.store)
        pool.mount()
        # Healing takes the oldest of equals first, and only these shards can be rebuilt.
        (pool.mnt / "real").write_bytes(os.urandom(256 * MIB))
        pool.do("umount")
        order = f"UDLRCFS_STAND_INS={stripes}:{pool.config}"
        small = f"UDLRCFS_SMALL_STAND_INS={int(stripes * FILES_PER_STRIPE)}"
        run("env", order, small, os.environ["UNIT_TESTS"], "a_pool_of_stand_ins")

        figures: dict[str, object] = {}

        def note(name: str, work: Callable[[], object]) -> None:
            figures[f"{name}, s"] = f"{seconds(work):.2f}"
            print(f"{stripes:,}, {name}: {figures[f'{name}, s']} s", file=sys.stderr, flush=True)

        def note_reports(when: str) -> None:
            figures[f"`status` {when}, ms"] = milliseconds(pool.status)
            figures[f"a scrape {when}, ms"] = milliseconds(scrape)

        disks.reboot()
        note("loading the tree: a read-only mount", partial(pool.mount, options="ro"))
        pool.do("umount")
        disks.reboot()
        extract = ["udlrcfs", "extract", "--backends", pool.config, WORK / "copy", "real"]
        note("`extract` of 256 MiB", partial(run, *extract))
        shutil.rmtree(WORK / "copy")
        disks.reboot()
        note("mount", partial(pool.mount, SETTINGS))
        note("then the first read", partial(read, pool.mnt / "real"))
        note("then the first fsync", partial(sync, pool.mnt / "new"))
        note_reports("during the inventory")
        note("`umount` during the inventory", partial(pool.do, "umount"))
        disks.reboot()
        pool.mount(SETTINGS)
        note("the whole inventory", partial(until, lambda: pool.status()["is_verified"]))
        pool.do("wait")
        assert pool.status()["health"] == "healthy" and pool.status()["stripes"] > stripes
        figures["idle, % of a processor"] = f"{idle_percent(pool):.2f}"
        figures["memory, MiB"] = pool.memory_bytes() // MIB
        figures["at the peak, MiB"] = pool.memory_bytes("VmHWM") // MIB
        note_reports("when idle")
        lost = pool.backends[2]
        lost.rename(lost.with_name("lost"))
        note(
            "from losing a backend to a healed shard",
            partial(until, lambda: any(lost.glob("*/shards/*/*"))),
        )
        return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stripes", type=int, nargs="+", default=[6_000_000, 200_000])
    counts = parser.parse_args().stripes
    run("ip", "link", "set", "lo", "up")
    columns = [measure(count) for count in counts]
    table(
        ["stripes", *(f"{count:,}" for count in counts)],
        ([name, *(column[name] for column in columns)] for name in columns[0]),
    )


if __name__ == "__main__":
    main()
