"""Time and memory of `risk history` on Backblaze's drives, beside Python's own CSV reader."""

import lzma
import os
import subprocess
import sys
import tempfile

from tests.bench.results import Targets
from tests.rigs.command import SCRUBD
from tests.rigs.needs import shared_data

PEER = "import csv, sys; sum(1 for _ in csv.DictReader(open(sys.argv[1])))"


def cost_of(*command):
    """Return the CPU time in seconds, and the peak memory in MiB."""
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0, f"{command} failed"
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def measure(copies):
    source = shared_data("field-data") / "backblaze-2013-2016.csv.xz"
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        for copy in range(copies):
            with lzma.open(source, "rt") as rows:
                header = next(rows)
                file.write("" if copy else header)
                file.writelines(row.replace(",", f",{copy}-", 1) for row in rows)
        file.flush()
        peer_s, _ = cost_of(sys.executable, "-c", PEER, file.name)
        cpu_s, peak_mib = cost_of(*SCRUBD, "risk", "history", "--json", file.name)
    Targets.note(f"{copies} x: {cpu_s:.1f} s, {cpu_s / peer_s:.1f} x the peer, {peak_mib:.0f} MiB")
    return cpu_s, peak_mib


def main():
    (cpu_s, peak_mib), (tenfold_s, _) = measure(1), measure(10)
    targets = Targets()
    targets.worst("seconds for 60,773 drives", [cpu_s], 30)
    targets.worst("MiB for them", [peak_mib], 500, digits=0)
    targets.worst("time for ten times as many, as a ratio", [tenfold_s / cpu_s], 12)
    return targets.missed


if __name__ == "__main__":
    sys.exit(main())
