"""Small readers of sysfs, /proc and udev's database. None raises, and none opens a disk."""

import os

BOOT_ID = "/proc/sys/kernel/random/boot_id"
ROOT_VARIABLE = "SCRUBD_SYSTEM_ROOT"
_FILE_BYTES_MAX = 8 * 1024 * 1024  # a container host's table of mounts runs to megabytes
_CHUNK_BYTES = 64 * 1024


def system_path(path: str) -> str:
    """Return where an absolute path lies. Tests move /sys, /dev, /run and /proc to a fixture."""
    return os.environ.get(ROOT_VARIABLE, "").rstrip("/") + path


def user_path(path: str) -> str:
    """Return where a path from the config or a command lies: a node moves, an image does not."""
    return system_path(path) if path.startswith("/dev/") else path


def read_bytes(path: str) -> bytes | None:
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except (OSError, ValueError):
        return None
    try:
        data = b""
        while len(data) < _FILE_BYTES_MAX and (chunk := os.read(descriptor, _CHUNK_BYTES)):
            data += chunk
    except OSError:
        return None  # an attribute that the device lacks fails here, not in open
    finally:
        os.close(descriptor)
    return data


def read_text(path: str) -> str | None:
    """Return a file without its padding, or None if it cannot be read. `path` is taken as it is."""
    data = read_bytes(path)
    return None if data is None else os.fsdecode(data.strip(b" \t\r\n\0"))


def read_int(path: str) -> int | None:
    try:
        return int(read_text(path) or "")
    except ValueError:
        return None


def list_dir(path: str) -> list[str]:
    """Return the names in a folder, sorted; none if there is no such folder."""
    try:
        return sorted(os.listdir(path))
    except (OSError, ValueError):
        return []


def ancestors(folder: str) -> list[str]:
    """Return the folders above one under /sys/devices, nearest first."""
    top, mark, rest = folder.rpartition("/sys/devices/")
    parts = rest.split("/") if mark else []
    return [top + mark + "/".join(parts[:count]) for count in range(len(parts) - 1, 0, -1)]
