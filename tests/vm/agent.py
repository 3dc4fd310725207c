"""Runs inside the guest: executes the host's shell commands, one line of JSON each way."""

import contextlib
import json
import os
import signal
import subprocess
import time
from base64 import b64decode, b64encode
from glob import glob

ENVIRONMENT = {
    "PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin",
    "HOME": "/root",
    "LANG": "C.UTF-8",
}


def execute(request):
    # Files, not pipes: a job left in the background must not hold up the answer.
    stdin, stdout, stderr = (open(os.memfd_create("job"), "w+b") for _ in range(3))  # noqa: SIM115
    with stdin, stdout, stderr:
        stdin.write(b64decode(request["stdin"]))
        stdin.seek(0)
        job = subprocess.Popen(
            ["/bin/bash", "-eo", "pipefail", "-c", b64decode(request["shell"])],
            stdin=stdin,
            stdout=stdout,
            stderr=stderr,
            env=ENVIRONMENT,
            cwd="/root",
            start_new_session=True,
        )
        try:
            code = job.wait(request["timeout_s"])
        except subprocess.TimeoutExpired:
            os.killpg(job.pid, signal.SIGKILL)
            code = None
        return {"id": request["id"], "code": code, "out": encode(stdout), "err": encode(stderr)}


def encode(file):
    file.seek(0)
    return b64encode(file.read()).decode()


def serve(port):
    with open(port, "r+b", buffering=0) as raw, open(raw.fileno(), "rb", closefd=False) as lines:
        while True:
            line = lines.readline()
            if not line:  # No host is connected.
                time.sleep(0.2)
            with contextlib.suppress(json.JSONDecodeError):  # A host that left in mid-line.
                answer = memoryview(f"\n{json.dumps(execute(json.loads(line)))}\n".encode())
                while answer:
                    answer = answer[raw.write(answer) :]


if __name__ == "__main__":
    serve(glob("/dev/vport*p1")[0])
