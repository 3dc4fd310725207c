"""Which files make up a config: `X.yaml`, and then the drop-ins `X.d/*.yaml`."""

import os

from scrubd.core.errors import ConfigError, describe


def folder_of(path: str) -> str:
    return f"{os.path.splitext(path)[0]}.d"


def _listing(path: str) -> list[str]:
    """Leave out hidden files, such as the locks of editors."""
    folder = folder_of(path)
    try:
        names = os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise ConfigError(
            f"cannot read {folder}: {describe(error)}; check the path and its permissions"
        ) from None
    return [f"{folder}/{name}" for name in sorted(names) if not name.startswith(".")]


def drop_ins(path: str) -> list[str]:
    return [file for file in _listing(path) if file.endswith(".yaml")]


def misnamed(path: str) -> list[str]:
    """Return the files that look like drop-ins, but are not read."""
    try:
        others = [file for file in _listing(path) if not file.endswith(".yaml")]
    except ConfigError:
        return []
    return [
        file for file in others if file.lower().endswith((".yaml", ".yml", ".conf", ".yaml.txt"))
    ]
