"""Who keeps a disk from being unplugged."""

import subprocess
from types import SimpleNamespace

import pytest

from scrubd.linux import conditions

# It starts a tool that opens the disk. Its fourth word is a module, as in `python -P -m NAME`.
_WITH_A_TOOL = '(exec 3{opening}"$DISK" && exec sh -c "echo; read x"); true'


@pytest.mark.parametrize(
    ("module", "opening", "is_named"),
    [
        ("scrubd.daemon.locator_child", "<", False),
        ("scrubd.daemon.locator_child", ">>", True),
        ("scrubd.mend", "<", True),
        ("backup", "<", True),
    ],
)
def test_only_the_reading_tools_of_the_daemons_children_go_unnamed(
    tmp_path, monkeypatch, module, opening, is_named
):
    monkeypatch.setattr(conditions, "_wholes", lambda disk: [])
    (image := tmp_path / "image").touch()
    argv = ["sh", "-c", _WITH_A_TOOL.format(opening=opening), module]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(argv, env={"DISK": image}, **pipes) as child:
        child.stdout.readline()
        why = conditions.why_in_use(SimpleNamespace(path=str(image)), daemon_pid=1 << 30)
    assert (why or "").startswith("it is open in sh") == is_named
