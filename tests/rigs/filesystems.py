"""Partition tables and mounted filesystems on a test's own devices."""

import contextlib
import fcntl
import os
import re
import subprocess
import tempfile

from tests.rigs.needs import find_tool, lacking, need_tools

EXT4 = ("mkfs.ext4", "-qF", "-b", "4096", "-E", "nodiscard,lazy_itable_init=0,lazy_journal_init=0")


def run(program, *arguments, stdin="", check=True):
    need_tools(program)
    argv = [find_tool(program), *(a if isinstance(a, bytes) else str(a) for a in arguments)]
    with mounts_locked(fcntl.LOCK_SH) if program == "umount" else contextlib.nullcontext():
        done = subprocess.run(argv, input=stdin, capture_output=True, text=True)
    assert not (check and done.returncode), f"{argv}: {done.stdout}{done.stderr}"
    return done.stdout


@contextlib.contextmanager
def mounts_locked(mode):
    """Keeps each unmount apart from the making of a mount namespace.

    That begins with a copy of every test's mounts, and a filesystem stays mounted, and its disk
    busy, for as long as there is one.
    """
    descriptor = os.open(tempfile.gettempdir(), os.O_RDONLY)
    try:
        fcntl.flock(descriptor, mode)
        yield
    finally:
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # a fork may have the descriptor too
        os.close(descriptor)


def partition(disk, script):
    """Write a table with sfdisk, and return the partitions' paths by number."""
    run("sfdisk", "-q", "--no-reread", "--no-tell-kernel", disk.path, stdin=script)
    # partx needs no support for the table's format in the kernel.
    run("partx", "--add", disk.path, check=False)
    disk.loop.make_nodes()
    names = [folder.name for folder in disk.loop.sysfs.glob(f"{disk.name}p*")]
    return {int(name.rpartition("p")[2]): f"/dev/{name}" for name in names}


@contextlib.contextmanager
def mounted(device, folder, *options):
    os.makedirs(folder, exist_ok=True)
    if "unknown filesystem type" in (failure := _mount(device, folder, options)):
        lacking(f"needs a kernel for this: {failure}")
    assert not failure
    try:
        yield str(folder)
    finally:
        run("umount", "--lazy", folder)


def _mount(device, folder, options):
    argv = ["mount", *options, str(device), str(folder)]
    done = subprocess.run(argv, capture_output=True, text=True)
    return done.stderr if done.returncode else ""


def first_byte(path):
    """Return where a file starts on its filesystem's device, as filefrag tells it."""
    run("sync", "-f", path)
    argv = [find_tool("filefrag"), "-v", "-b512", path]
    listing = subprocess.run(argv, capture_output=True, check=True).stdout
    return int(re.search(rb"\n +0: +0\.\. *\d+: +(\d+)", listing)[1]) * 512
