"""The steps for a filesystem in which scrubd knows only the files, and scrubd-mend writes none.

A backup is copied in, and the damaged file is kept until its owner has checked the copy. Writing
over that one then clears its bad sector. Any other is cleared by filling the free space.

A command may be pasted long after it was printed, so it makes its own checks before it destroys.
"""

from scrubd.core.sites import DamageSite, NextStep, WalkedMount
from scrubd.core.text import shell_word

IF_NOT_SET_ASIDE = "If no copy has taken its place, give it a name without the ~N~, and ask again"
# After a crash, these may list a file's clusters as free. Their dirty flag is also set by a mount.
_CHECKERS = {"vfat": "fsck.vfat", "msdos": "fsck.vfat", "exfat": "fsck.exfat"}
# F2FS goes back to its last checkpoint, and Linux writes to no HFS+ that was not closed.
_SAFE_TO_FILL = ("f2fs", "hfsplus")
_BY_FSCK = "back up the filesystem, then unmount it and run fsck"


def set_aside_step(site: DamageSite, disk: str) -> NextStep:
    """By its name, a restore has left it behind. But editors name older versions so too.

    An encrypted container keeps its size and mtime as it changes, so the bytes are compared as
    well. dd gives zeros for what it cannot read, and any other line from cmp stops the command.
    """
    paths, path = " ".join(map(shell_word, site.paths)), min(site.paths, key=len)
    own, copy = shell_word(path), shell_word(path.rpartition(".~")[0])
    alike = f'[ "$(stat -c %s.%Y {own})" = "$(stat -c %s.%Y {copy})" ]'
    if site.status == "corrupt":  # so it differs from any good copy
        action = "delete it. Any changes that only this one has are then lost for good"
        same, command = "size and mtime", f"{alike} && rm {paths}"
    else:
        action = "write over this one and delete it, which clears the sector"
        same = "size, mtime and data, as far as this one reads"
        difference = (
            f"dd if={own} bs=4k conv=noerror,sync 2>/dev/null | "
            f"cmp -l -n $(stat -c %s {copy}) - {copy} 2>&1 | grep -m 1 -vE '^ *[0-9]+ +0 '"
        )
        command = (
            f'{alike} && [ -z "$({difference})" ] && '
            f"{{ shred -n 1 {paths}; rm {paths}; scrubd errors {disk} --recheck; }}"
        )
    return NextStep(
        f"once the copy that has taken its place is checked, {action}. The command does so only if "
        f"the two have the same {same}; otherwise delete it yourself. {IF_NOT_SET_ASIDE}",
        command,
    )


def fileless_step(site: DamageSite, mount: WalkedMount, disk: str) -> NextStep:
    layer = site.layers[-1]
    advice = "filling the filesystem for a while clears the sector, if it is in free space. "
    if layer.type in _SAFE_TO_FILL:
        advice += f"If it stays bad, {_BY_FSCK}"
        return once_writable(NextStep(advice, fill_command(mount.point, disk)), mount)
    if layer.type not in _CHECKERS:
        return NextStep(f"the drive mends the sector when it is next written. For now, {_BY_FSCK}")
    advice += f"The command checks it first. If that fails, or the sector stays bad, {_BY_FSCK}"
    first = [f"{_CHECKERS[layer.type]} -n {shell_word(layer.device)}"]
    if layer.type == "exfat" and mount.writable:  # which FUSE could not remount
        first = ["sync", *first]
    else:  # fsck.vfat fails every FAT that is mounted for writing
        first = [_remount(mount, "ro")] * mount.writable + [*first, _remount(mount, "rw")]
    return NextStep(advice, fill_command(mount.point, disk, *first))


def fill_command(folder: str, disk: str, *first: str) -> str:
    """The `first` commands must succeed. FAT takes no file of 4 GiB."""
    point, fill = shell_word(folder), '{ split -b 1G /dev/urandom "$d/"; sync; rm -r "$d"; }'
    steps = f"mountpoint {point}", *first, f"d=$(mktemp -dp {point})", fill
    return f"{' && '.join(steps)}; scrubd errors {disk} --recheck"


def once_writable(step: NextStep, mount: WalkedMount) -> NextStep:
    """scrubd itself advises to mount such a filesystem read-only."""
    if mount.writable or not step.command:
        return step
    return step._replace(command=f"{_remount(mount, 'rw')} && {step.command}")


def _remount(mount: WalkedMount, mode: str) -> str:
    return f"mount -o remount,{mode} {shell_word(mount.point)}"
