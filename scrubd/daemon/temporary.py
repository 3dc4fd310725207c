"""The daemon that `scrubd verify` starts when none is running. It reads only what it is asked to.

It stops when its standard input closes, or when the real daemon starts. The command passes on its
last line on standard error.
"""

import os
import sys

from scrubd.core.errors import ScrubdError
from scrubd.daemon.main import run
from scrubd.store.folder import FolderBusyError

if __name__ == "__main__":
    try:
        run(sys.argv[1] if sys.argv[1:] else None, temporary=True)
    except ScrubdError as error:
        print(error.one_line(), file=sys.stderr)
        sys.exit(os.EX_TEMPFAIL if isinstance(error, FolderBusyError) else error.exit_code)
