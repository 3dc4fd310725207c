"""The daemon has no memory to spare for signatures that are off."""

import subprocess
import sys

from tests.rigs.needs import REPOSITORY

SCRIPT = """
import sys
from scrubd.protect.signatures.signer import stop_watching
stop_watching(sys.argv[1], "A")
print("crc32c" in sys.modules)
"""


def test_a_disk_with_no_table_does_not_load_the_checksum_library(tmp_path):
    argv = [sys.executable, "-c", SCRIPT, tmp_path]
    assert subprocess.check_output(argv, cwd=REPOSITORY, text=True) == "False\n"
