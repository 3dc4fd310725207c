"""The layouts that a real kernel shows of md and btrfs, and the commands that scrubd offers."""

from tests.vm.stacks import ARRAY, MOUNT, stack

LAYOUT = """
    import json
    from scrubd.linux.arrays import find_arrays
    (array,) = find_arrays()
    print(json.dumps([
        [group.tolerates, {"".join(m.rests_on): m.replace_command for m in group.members}]
        for group in array.groups
    ]))
"""


def layout(guest):
    return guest.python(LAYOUT).json()


def test_the_commands_mend_an_md_array(guest):
    script = """
        d=($(disks 6 16M)); array '-l 10 -c 64' $(partition gpt ${d[0]}) ${d[@]:1:3} >/dev/null
        mdadm -q $md --fail ${d[3]}; echo ${d[@]}
    """
    with stack(guest, script) as (a, b, c, _, e, f):
        (tolerates, first), (_, second) = layout(guest)
        assert (tolerates, list(first), list(second)) == (1, [a, b], [c, ""])
        for command in (second[""].replace("NEW", e), first[a].replace("NEW", f)):
            guest.run(f"{command}; sleep 1; mdadm --wait {ARRAY} || true")
        guest.wait_until(f"grep -q '{a.removeprefix('/dev/')}p1.*(F)' /proc/mdstat")
        assert [list(members) for _, members in layout(guest)] == [[f, b], [c, e]]


def test_the_commands_mend_a_btrfs(guest):
    script = """
        d=($(disks 4 300M)); mkfs.btrfs -qK -d raid1 -m raid1 ${d[@]:0:2} >&2
        udevadm settle; wipefs -qa ${d[1]}; btrfs device scan --forget
        mkdir -p $folder; mount -o degraded ${d[0]} $folder; echo ${d[@]}
    """
    with stack(guest, script) as (a, _, c, d):
        ((_, members),) = layout(guest)
        assert list(members) == [a, ""]
        guest.run(members[""].replace("NEW", c).replace("start", "start -B"))
        guest.run(members[a].replace("NEW", d).replace("start", "start -B"))
        # What was written while it was degraded may have one copy only.
        guest.run(f"btrfs balance start -dconvert=raid1,soft -mconvert=raid1,soft {MOUNT}")
        ((tolerates, members),) = layout(guest)
        assert (tolerates, sorted(members)) == (1, sorted([c, d]))
