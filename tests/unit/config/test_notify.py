"""The forms of `notify`, and that no mistake in the config shows a URL."""

import pytest

from scrubd.config.load import parse_config
from scrubd.config.notify import Notify, urls_of
from scrubd.config.report import settings_in_force
from scrubd.core.errors import ConfigError

URLS = ("ntfy://secret", "tgram://1:secret/2?a=b,c")


def parse(text):
    return parse_config(text.encode(), "/etc/test.yaml")


@pytest.mark.parametrize(
    ("text", "setting"),
    [
        ("off", Notify()),
        ("ntfy://secret", Notify(URLS[:1])),
        (f"\n- {URLS[0]}\n- {URLS[1]}\n- {URLS[0]}", Notify(URLS)),
        ("scrubd.urls", Notify(path="/etc/scrubd.urls")),
        ("/root/my urls", Notify(path="/root/my urls")),
    ],
)
def test_it_is_a_list_a_url_or_a_path(text, setting):
    config = parse(f"on_event: [hook, 'https://me:secret@a']\nnotify: {text}")
    assert config.notify == setting
    assert "secret" not in str(settings_in_force(config)) + repr(config.notify)


@pytest.mark.parametrize(
    "text",
    [
        "notify:ntfy://secret",
        "notify: ntfy:/secret",
        "notify: ntfy.sh/secret",
        "notify: [secret]",
        "notify: ntfy://a ntfy://secret",
        "notify: ntfy://a,ntfy://secret",
        "notify: [mailto://a?to=b,secret]",
        "notify: ['ntfy://secret]",
        "notify:\n- ntfy://secret: a",
        "notify:\nntfy://secret:",
        "discover: true\n  ntfy://secret",
        "on_event: ntfy://secret",
    ],
)
def test_a_mistake_is_told_by_its_line_and_not_by_its_url(text):
    with pytest.raises(ConfigError, match=r"test.yaml:\d") as error:
        parse(text)
    assert "secret" not in error.value.one_line()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_may_have_comments_quotes_and_dashes(tmp_path, encoding):
    text = f'# mine\r\n\r\n  {URLS[0]}  # the phone\r\n- "{URLS[1]}"'
    (tmp_path / "urls").write_bytes(text.encode(encoding))
    assert urls_of(Notify(path=f"{tmp_path}/urls")) == URLS


@pytest.mark.parametrize(("text", "cause"), [("\nsecret", "urls:2: "), ("# none", "holds no URL")])
def test_a_bad_file_is_named(tmp_path, text, cause):
    (tmp_path / "urls").write_text(text)
    with pytest.raises(ConfigError, match=cause) as error:
        urls_of(Notify(path=f"{tmp_path}/urls"))
    assert "secret" not in error.value.one_line()
