"""What grows with the number of stripes, on six modelled hard disks."""

import argparse
import os
import time
import urllib.request
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from filesystems import Pool, run
from report import table_of_columns
from spindles import Disks, hard_disks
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


def fill(disks: Disks, stripes: int) -> None:
    pool = disks.pool
    disks.attach(disks.store)
    pool.mount()
    # Healing takes the oldest of equals first, and only these shards can be rebuilt.
    (pool.mnt / "real").write_bytes(os.urandom(256 * MIB))
    pool.do("umount")
    order = f"UDLRCFS_STAND_INS={stripes}:{pool.config}"
    small = f"UDLRCFS_SMALL_STAND_INS={int(stripes * FILES_PER_STRIPE)}"
    run("env", order, small, os.environ["UNIT_TESTS"], "a_pool_of_stand_ins")
    # The disks are in memory, and earlier checkpoints would stay there.
    for backend in pool.backends:
        run("fstrim", backend.parent)


def measure_mounts(disks: Disks) -> dict[str, object]:
    """All that grows with the tree."""
    pool = disks.pool
    figures: dict[str, object] = {}
    disks.reboot()
    note(figures, "a read-only mount", partial(pool.mount, options="ro"))
    pool.do("umount")
    disks.reboot()
    note(figures, "mount", partial(pool.mount, SETTINGS))
    note(figures, "then the first read", partial(read, pool.mnt / "real"))
    note(figures, "then the first fsync", partial(sync, pool.mnt / "new"))
    note_reports(figures, pool, "during the inventory")
    time.sleep(30)
    figures["memory, MB"] = pool.memory_bytes() // 10**6
    figures["at the peak, MB"] = pool.memory_bytes("VmHWM") // 10**6
    note(figures, "`umount` after a change", partial(pool.do, "umount"))
    return figures


def measure_upkeep(disks: Disks) -> dict[str, object]:
    pool = disks.pool
    figures: dict[str, object] = {}
    disks.reboot()
    pool.mount(SETTINGS)
    note(figures, "the whole inventory", partial(until, lambda: pool.status()["is_verified"]))
    pool.do("wait")
    assert pool.status()["health"] == "healthy"
    figures["idle, % of a processor"] = f"{idle_percent(pool):.2f}"
    note_reports(figures, pool, "when idle")
    lost = pool.backends[2]
    lost.rename(lost.with_name("lost"))
    has_healed = partial(until, lambda: any(lost.glob("*/shards/*/*")))
    note(figures, "from losing a backend to a healed shard", has_healed)
    return figures


def note(figures: dict[str, object], name: str, work: Callable[[], object]) -> None:
    figures[f"{name}, s"] = f"{seconds(work):.2f}"


def note_reports(figures: dict[str, object], pool: Pool, when: str) -> None:
    figures[f"`status` {when}, ms"] = milliseconds(pool.status)
    figures[f"a scrape {when}, ms"] = milliseconds(scrape)


def measure(stripes: int, is_brief: bool) -> dict[str, object]:
    with hard_disks() as disks:
        fill(disks, stripes)
        return measure_mounts(disks) | ({} if is_brief else measure_upkeep(disks))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stripes", type=int, nargs="+", default=[200_000, 2_000_000])
    parser.add_argument("--brief", action="store_true", help="end before the inventory does")
    options = parser.parse_args()
    run("ip", "link", "set", "lo", "up")
    table_of_columns("stripes", {it: measure(it, options.brief) for it in options.stripes})


if __name__ == "__main__":
    main()
