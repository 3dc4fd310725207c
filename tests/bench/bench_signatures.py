"""What signatures cost: CPU, the speed of a pass, and space and memory at 20 TB.

Run as root: `python -m tests.bench.bench_signatures`. It takes about five minutes and 400 MB of
temporary files, and exits 1 on a missed target.
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import zlib
from pathlib import Path

import crc32c
import psutil

from scrubd.config.settings import Config
from scrubd.core.units import GIB, MIB, format_size
from scrubd.linux.discovery.inventory import find_disk
from scrubd.policy.schedule.order import Layout
from scrubd.protect.signatures.buffered_table import BufferedTable
from scrubd.protect.signatures.signature import sign
from scrubd.protect.signatures.signer import Sample, Signer
from scrubd.protect.signatures.table import Record, table_path
from scrubd.protect.signatures.writes import look_at
from tests.rigs.command import SCRUBD
from tests.rigs.daemon import ONE_PASS, Daemon
from tests.rigs.disk import RigServer
from tests.rigs.medium import HardDisk

ROUNDS = 5
LARGE_BYTES = 20 * 10**12
SIZES_BYTES = (LARGE_BYTES // 100, LARGE_BYTES)
SIGNING = ONE_PASS | {"signatures": "on"}
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def gib_per_cpu_s(work, segments=4096):
    def once():
        began_s = time.thread_time()
        for step in range(segments):
            work(step)
        return segments * MIB / GIB / (time.thread_time() - began_s)

    return statistics.median(once() for _ in range(ROUNDS))


def signing_targets(server, folder):
    data = memoryview(os.urandom(MIB))
    disk = server.add(LARGE_BYTES)
    layout = Layout(LARGE_BYTES, MIB, 128 * MIB, staggered=True)
    found = find_disk(disk.path, Config(discover=False))
    signer = Signer(folder, found, look_at(found))
    peer = gib_per_cpu_s(lambda _: zlib.crc32(data))
    alone = gib_per_cpu_s(lambda _: sign(data))
    whole = gib_per_cpu_s(
        lambda step: signer.check(
            Sample(layout.extent_at(step), sign(data), look_at(found)), layout
        )
    )
    signer.close()
    kind = "hardware" if crc32c.hardware_based else "software"
    return {
        f"signing ({kind}): {alone:.1f} GiB/s, {alone / peer:.1f} times zlib.crc32": alone >= 2,
        f"with the counters and the table: {whole:.1f} GiB/s": whole >= 2,
    }


def pass_speed(disk, folder, policy):
    """Return the bytes per second of a second pass, which is the first that compares."""
    with Daemon(tempfile.mkdtemp(dir=folder), disk, policy=policy) as daemon:
        for passes in (1, 2):
            # Asking the daemon in a tight loop would slow it down.
            while daemon.disk()["passes"] < passes:
                time.sleep(0.5)
            reads = disk.reads()
            disk.clear_log()
            if passes == 1:
                daemon.ask("now")
    return sum(read.length for read in reads) / (reads[-1].end_s - reads[0].start_s)


def pass_targets(server, folder):
    targets = {}
    disk = server.add(384 * MIB, hard_disk=HardDisk(stroke_bytes=4 * 10**12))
    for order in ("staggered", "sequential"):
        policies = [policy | {"order": order} for policy in (ONE_PASS, SIGNING)]
        rounds = [[pass_speed(disk, folder, policy) for policy in policies] for _ in range(3)]
        off, on = map(statistics.median, zip(*rounds, strict=True))
        speeds = f"{on / 1e6:.0f} MB/s with signatures, {off / 1e6:.0f} without"
        targets[f"{order} pass: {speeds}, ratio {on / off:.2f}"] = on >= 0.9 * off
    return targets


def fill(path):
    """Sign the rest of a table with made-up values, since reading 20 TB would take a day."""
    ledger = BufferedTable(path)
    layout = Layout(ledger.header.size_bytes, MIB, 128 * MIB, staggered=True)
    for step in range(layout.steps):
        ledger.put(layout.extent_at(step).start // MIB, Record(step, ledger.header.generation))
    ledger.save()
    ledger.close()


def peak_mib(config_path, *words):
    """Go through a small parent, since a child starts out with its parent's peak."""
    command = [sys.executable, "-ISc", _MEASURE, *SCRUBD, "signatures", *words, "-c", config_path]
    began_s = time.monotonic()
    peak_kib = subprocess.check_output(command, text=True).split()[-1]
    print(f"  {words[0]}: {time.monotonic() - began_s:.1f} s", flush=True)
    return int(peak_kib) / 1024


def costs_at(size_bytes, server, folder):
    print(format_size(size_bytes), flush=True)
    disk = server.add(size_bytes)
    with Daemon(tempfile.mkdtemp(dir=folder), disk, policy=SIGNING) as daemon:
        while (daemon.metric("scrubd_disk_read_bytes_total") or 0) < 5 * GIB:
            time.sleep(0.5)
        memory = {"daemon": psutil.Process(daemon.process.pid).memory_info().rss / MIB}
        table = table_path(str(daemon.state_dir), daemon.disk()["id"])
        daemon.stop()
    fill(table)
    one, other = Path(folder, "one.sig"), Path(folder, "other.sig")
    memory["export"] = peak_mib(daemon.config_path, "export", disk.path, "-o", one)
    shutil.copy(one, other)
    memory["compare"] = peak_mib(daemon.config_path, "compare", "--parity", one, other)
    return memory, {"table": os.path.getsize(table), "signature file": one.stat().st_size}


def size_targets(server, folder):
    (small, _), (large, files) = (costs_at(size, server, folder) for size in SIZES_BYTES)
    targets = {}
    for name, mib in large.items():
        targets[f"{name}: {mib:.1f} MiB at 20 TB, {small[name]:.1f} at 200 GB"] = (
            mib < small[name] + 2
        )
    for name, size_bytes in files.items():
        per_mib = size_bytes / (LARGE_BYTES / MIB)
        targets[f"{name}: {format_size(size_bytes)}, {per_mib:.2f} bytes per MiB"] = per_mib <= 10
    return targets


def main():
    missed = False
    with RigServer() as server, tempfile.TemporaryDirectory(prefix="scrubd-") as folder:
        for measure in (signing_targets, pass_targets, size_targets):
            for target, met in measure(server, folder).items():
                print(f"{'ok    ' if met else 'MISSED'} {target}", flush=True)
                missed |= not met
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
