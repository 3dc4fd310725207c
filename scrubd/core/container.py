"""Whether this is scrubd's own image, and the words that are different there."""

import os

VARIABLE = "SCRUBD_CONTAINER"  # the Containerfile sets it
WHERE_TO_RUN = (
    "scrubd runs in a container: put `docker exec scrubd` before each scrubd command. Run any "
    "other command on the host."
)


def in_container() -> bool:
    return bool(os.environ.get(VARIABLE))


def how_to_start() -> str:
    return (
        f"start it with `{'docker compose up -d' if in_container() else 'systemctl start scrubd'}`"
    )


def where_to_look() -> str:
    return "see `docker logs scrubd`" if in_container() else "see `systemctl status scrubd`"


def mount_flag(folder: str = "MOUNT_POINT", mode: str = ":ro") -> str:
    """A folder has the host's own path in the container, so that all paths are right on both."""
    return f"`--volume {folder}:{folder}{mode}`"
