"""Where a layer cannot be seen through, the answer is `unknown`, with the layer and the way on."""

import pytest

from tests.vm.stacks import ARRAY, stack

MIB = 1 << 20
TWO_VOLUMES = "d=($(disks 2 24M)); vgcreate -q -s 1m stack ${d[@]} >&2"


@pytest.mark.parametrize(
    ("script", "layer", "words"),
    [
        pytest.param(
            f"{TWO_VOLUMES}; lvcreate -qy -Zn -an -n idle -l 20 stack ${{d[1]}} >&2",
            "lvm",
            "lvchange -ay stack/idle",
            id="inactive-volume",
        ),
        pytest.param(
            "d=($(disks 2 24M)); modprobe dm-delay\n"
            'dmsetup create stack-wide --table "0 40960 delay ${d[1]} 0 0"',
            "dm",
            "delay",
            id="other-mapping",
            marks=pytest.mark.vm_full,
        ),
        pytest.param(
            "d=($(disks 2 24M)); luks ${d[1]} >&2; cryptsetup close stack-luks",
            "luks",
            "cryptsetup open",
            id="locked-luks",
            marks=pytest.mark.vm_full,
        ),
        pytest.param(
            f"d=($(disks 2 24M)); ext4 $(array '-l 1 -e 1.0' ${{d[@]}}); umount {ARRAY}\n"
            f"udevadm settle; mdadm -q --stop {ARRAY}",
            "md",
            "mdadm --assemble",
            id="stopped-array",
            marks=pytest.mark.vm_full,
        ),
        pytest.param(
            f"d=($(disks 4 24M)); array '-l 5' ${{d[@]::3}} >&2; mdadm -q {ARRAY} --add ${{d[3]}}\n"
            f"echo 1 > /sys/block/md42/md/sync_speed_max; mdadm -q --grow {ARRAY} -n 4 >&2",
            "md",
            "reshaped",
            id="reshape",
            marks=pytest.mark.vm_full,
        ),
    ],
)
def test_a_closed_layer_is_named_and_nothing_is_guessed(guest, script, layer, words):
    with stack(guest, script + "\necho ${d[1]}") as (disk,):
        (answer,) = guest.run(f"scrubd locate {disk} {10 * MIB} --json").json()["locations"]
    assert (answer["kind"], answer["paths"]) == ("unknown", [])
    assert answer["layers"][-1]["type"] == layer
    assert words in answer["summary"]
