"""The forms of `heartbeat`, and the hints for a config that was written for another program."""

import pytest

from scrubd.config.load import parse_config
from scrubd.config.notify import Heartbeat, url_of
from scrubd.config.report import settings_in_force
from scrubd.core.errors import ConfigError

URL = "https://kuma.example/api/push/secret?status=up&msg=OK&ping="


def parse(text):
    return parse_config(text.encode(), "/etc/test.yaml")


@pytest.mark.parametrize(
    ("text", "setting", "shown"),
    [
        ("off", None, None),
        (URL, Heartbeat(URL), "https://..."),
        ("ping.url", Heartbeat(path="/etc/ping.url"), "/etc/ping.url"),
    ],
)
def test_it_is_a_url_or_a_path(text, setting, shown):
    config = parse(f"heartbeat: {text}")
    assert (config.heartbeat, settings_in_force(config)["heartbeat"]) == (setting, shown)
    assert "secret" not in repr(config)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "on",
        "0a-secret",
        "kuma.example/secret",
        "https:/kuma.example/secret",
        "file:///secret",
        "https:///secret",
        "https://me:secret/a@kuma.example",
        "https://[secret/",
        f"curl {URL}",
        f"{URL} secret",
        f"['{URL}']",
        f"{{url: '{URL}'}}",
    ],
)
def test_a_mistake_is_told_by_its_line_and_not_by_its_url(text):
    with pytest.raises(ConfigError, match=r"test.yaml:1: heartbeat") as error:
        parse(f"heartbeat: {text}")
    assert "secret" not in error.value.one_line()


def test_the_file_holds_one_url_as_any_editor_saves_it(tmp_path):
    (path := tmp_path / "url").write_bytes(f'# Kuma\r\n "{URL}" \r\n'.encode("utf-16"))
    assert url_of(Heartbeat(path=str(path))) == URL
    path.write_text(f"{URL}\n{URL}")
    with pytest.raises(ConfigError, match="url:2: heartbeat takes one URL"):
        url_of(Heartbeat(path=str(path)))


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("notify: {urls: [ntfy://secret]}", "write notify: [URL, URL]"),
        ("notify:\n- url: ntfy://secret", "write notify: [URL, URL]"),
        ("devices: []", "did you mean 'disks'?"),
        ("device: /dev/sda", "did you mean 'disks'?"),
        ("disks: [{device: /dev/sda}]", "did you mean 'match'?"),
        ("web: {listen: {port: 80}}", "did you mean 'metrics'?"),
        ("metrics: {port: 80}", "did you mean 'listen'?"),
        ("healthcheck: off", "did you mean 'heartbeat'?"),
    ],
)
def test_another_programs_word_leads_to_the_right_one(text, hint):
    with pytest.raises(ConfigError) as error:
        parse(text)
    assert hint in error.value.one_line() and "secret" not in error.value.one_line()
