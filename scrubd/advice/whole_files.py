"""The steps for a filesystem in which scrubd knows only the files, and scrubd-mend writes none.

A backup is copied in, and the damaged file is kept until its owner has checked the copy. Writing
over that one then clears its bad sector. Any other is cleared by filling the free space.
"""

from scrubd.core.sites import DamageSite, NextStep, WalkedMount
from scrubd.core.text import shell_word

_ONCE_CHECKED = "once the copy that has taken its place is checked"


def set_aside_step(site: DamageSite, disk: str) -> NextStep:
    """The file is what a restore has left behind."""
    paths = " ".join(map(shell_word, site.paths))
    if site.status == "corrupt":
        return NextStep(f"{_ONCE_CHECKED}, delete it", f"rm {paths}")
    return NextStep(
        f"{_ONCE_CHECKED}, write over this one and delete it, which clears the sector",
        f"shred -n 1 {paths}; rm {paths}; scrubd errors {disk} --recheck",
    )


def fileless_step(mount: WalkedMount, disk: str) -> NextStep:
    return NextStep(
        "filling the filesystem for a while clears the sector, if it is in free space. If it stays "
        "bad, back up the filesystem, then unmount it and run fsck",
        fill_command(mount.point, disk),
    )


def fill_command(folder: str, disk: str) -> str:
    """FAT takes no file of 4 GiB."""
    point, fill = shell_word(folder), '{ split -b 1G /dev/urandom "$d/"; sync; rm -r "$d"; }'
    return (
        f"mountpoint {point} && d=$(mktemp -dp {point}) && {fill}; scrubd errors {disk} --recheck"
    )


def once_writable(step: NextStep, mount: WalkedMount) -> NextStep:
    """scrubd itself advises to mount such a filesystem read-only."""
    if mount.writable or not step.command:
        return step
    return NextStep(step.advice, f"mount -o remount,rw {shell_word(mount.point)} && {step.command}")
