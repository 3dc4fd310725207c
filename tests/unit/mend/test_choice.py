"""Which file `--file` names, once its filesystem has been unmounted."""

import pytest

from scrubd.mend.plan.choice import Choice


@pytest.mark.parametrize(
    ("given", "is_named"),
    [
        ("/media/root/no-such-disk/photo", True),
        ("/run/media/root/no-such-disk/photo", True),
        ("/media/root/no-such-disk/2019/photo", False),
        ("/media/no-such-user/2019/photo", False),
        ("/no-such-folder/photo", False),
    ],
)
def test_a_missing_folder_counts_as_the_mount_point_only_if_a_desktop_made_it(given, is_named):
    assert Choice(given).names_unmounted("/photo") == is_named
