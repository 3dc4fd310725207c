"""The config as people save it, as nobody would write it, and past its limits."""

import codecs
import json
import resource
from functools import reduce

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from scrubd.config.load import parse_config
from scrubd.config.report import settings_in_force
from scrubd.config.settings import Config, Policy, settings_of
from scrubd.core.errors import ConfigError
from tests.rigs.command import scrubd

CLEAN = """\
# Für den Keller
discover: false
state_dir: /srv/größe
policy:
  busy_share: 2.5%
  hours: "22:00-06:00"
  rate:
    normal: 45d
disks:
  - match: /dev/sda
    sleeps: yes
"""
SAVED = {
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16, big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "a comment in latin-1": b"# F\xfcr\n" + CLEAN.encode(),
}
TYPED = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "an end-of-file mark": CLEAN + "\x1a",
    "tabs to indent": CLEAN.replace("  ", "\t"),
    "tabs after dashes too": CLEAN.replace("  ", "\t").replace("- ", "-\t"),
    "tabs after colons and values": CLEAN.replace(": ", ":\t").replace("\n", "\t\n"),
    "no-break spaces": CLEAN.replace(" ", "\u00a0"),
    "curly quotes": CLEAN.replace('"22', "\u201c22").replace('00"', "00\u201d"),
    "no quotes": CLEAN.replace('"', ""),
    "capitals": CLEAN.upper().replace("/SRV/GRÖSSE", "/srv/größe").replace("/DEV/SDA", "/dev/sda"),
    "a decimal comma": CLEAN.replace("2.5", "2,5"),
    "all indented": "".join("    " + line for line in CLEAN.splitlines(keepends=True)),
    "document marks": f"%YAML 1.1\n---\n{CLEAN}...\n---\n",
    "json": json.dumps(yaml.safe_load(CLEAN), indent="\t"),
}
FILES = SAVED | {name: text.encode() for name, text in TYPED.items()}


def settings(data):
    return settings_in_force(parse_config(data, "/etc/test.yaml"))


@pytest.fixture(params=["libyaml", "pure Python"], scope="module")
def either_parser(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "pure Python":
            patch.delattr(yaml, "CSafeLoader", raising=False)
        yield


@pytest.mark.parametrize("name", FILES)
def test_a_file_as_people_save_it_means_what_the_clean_one_does(name, either_parser):
    assert settings(FILES[name]) == settings(CLEAN.encode())


@pytest.mark.parametrize("data", [b"", b"\n", b"# none\n", b"---\n", b"{}", b"policy:\ndisks:\n"])
def test_a_file_that_sets_nothing_means_the_defaults(data):
    assert settings(data) == settings_in_force(Config())


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (CLEAN.encode("latin-1"), ":3: holds bytes that are not UTF-8.*save it as UTF-8"),
        (b'state_dir: "/a #F\xfcr"', ":1: state_dir holds bytes that are not UTF-8"),
        (CLEAN.encode("utf-16-le"), "save it as UTF-8"),
        (CLEAN.encode("utf-32"), ":1: holds the control code.*save it as UTF-8"),
        (("# " + "\u00fc" * 20 + "\n\n\x01").encode(), ":3: holds the control code"),
        (b"policy:\n  order: staggered\n\tsleeps: no", ":3: indented with a tab"),
        (b"discover: no\n\0\0\0\0", ":2: holds the control code"),
        (b"\x7fELF\x02\x01", "is this a text file"),
        (b'state_dir: "/\\ud800"', ":1: "),
        (b'state_dir: "/\\UFFFFFFFF"', "not valid YAML"),
        (b"%YAML 1." + b"9" * 5000 + b"\n---", "not valid YAML"),
        (b"discover: !%ed%a0%80 no", "not valid YAML"),
        (b"disks: &a [*a]", "names no anchor"),
    ],
    ids=lambda value: str(value[:30]),
)
def test_a_file_that_cannot_be_read_says_why(data, cause, either_parser):
    with pytest.raises(ConfigError, match=cause):
        settings(data)


def assert_settings_or_one_line(data):
    try:
        assert json.dumps(settings(data), allow_nan=False)
    except ConfigError as error:
        assert error.message.startswith("/etc/test.yaml:") and error.message.isprintable()


TABLE = [*settings_of(Config).values(), *settings_of(Policy).values()]
DEFAULTS = sorted({setting.default for setting in TABLE})
KEYS = sorted(
    {*(word for s in TABLE for word in s.key.split(".")), "match", "serial", "skip", "<<"}
)
SYNTAX = [*"\n\t\"'[]{}:,-?|>#!%&*\\~\0\x85\u2028", "&a ", "*a", "<<: ", "\n  ", "\n---\n", "\\U"]
VALUES = st.recursive(
    st.sampled_from(DEFAULTS) | st.none() | st.floats() | st.integers() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner),
    max_leaves=4,
)


EDITS = st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 9), st.sampled_from(SYNTAX))


@given(st.lists(EDITS, min_size=1, max_size=4))
def test_any_slip_of_the_hand_gives_settings_or_one_line(either_parser, edits):
    text = CLEAN
    for at, dropped, typed in edits:
        text = text[:at] + typed + text[at + dropped :]
        assert_settings_or_one_line(text.encode())


PLACES = [setting.key for setting in settings_of(Config).values()]
PLACES += [f"policy.{setting.key}" for setting in settings_of(Policy).values()]


@given(VALUES)
def test_any_value_under_any_key_gives_settings_or_one_line(value):
    documents = [value, {"disks": [value]}, {"disks": [{"match": value}]}]
    for place in PLACES:
        documents.append(reduce(lambda inner, key: {key: inner}, place.split(".")[::-1], value))
    for document in documents:
        assert_settings_or_one_line(json.dumps(document).encode())


@given(st.sampled_from([b"", codecs.BOM_UTF16_LE, codecs.BOM_UTF32_BE]), st.binary())
def test_any_bytes_give_settings_or_one_line(mark, data):
    assert_settings_or_one_line(mark + data)


def nested_aliases(first, wrap):
    lines = [f"k{n}: &k{n} " + wrap % ",".join([f"*k{n - 1}"] * 9) for n in range(1, 9)]
    return "\n".join([f"k0: &k0 {first}", *lines])


def entries(count):
    return "disks:\n" + "".join(f"- match: /dev/d{n}\n" for n in range(count))


PAST_A_LIMIT = {
    "size": ("#" * (1 << 20) + "\n", "1 MiB"),
    "depth": ("disks: " + "[" * 500_000, "20 levels"),
    "depth by aliases": (
        "- &0 x\n" + "".join(f"- &{n + 1} [*{n}]\n" for n in range(30)),
        "20 levels",
    ),
    "nodes": ("on_event: [" + "a," * 500_000 + "]", "100,000 nodes"),
    "nodes by aliases": (nested_aliases("x", "[%s]"), "100,000 nodes"),
    "nodes by merges": (nested_aliases("{a: b}", "{<<: [%s]}"), "100,000 nodes"),
    "size by aliases": (f"on_event: [&a {'x' * 500_000}" + ",*a" * 90_000 + "]", "1 MiB"),
    "windows": ("policy: {hours: [" + "Mo-Su, " * 99_000 + "]}", "100 windows"),
    "disks": (entries(1025), "1,024 disks"),
}


def cap_memory_and_time():
    resource.setrlimit(resource.RLIMIT_DATA, (100 << 20, 100 << 20))
    resource.setrlimit(resource.RLIMIT_CPU, (5, 5))


@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_a_file_past_a_limit_is_refused_in_100_mib_and_5_s(name, tmp_path):
    text, cause = PAST_A_LIMIT[name]
    (tmp_path / "big.yaml").write_text(text)
    result = scrubd("check-config", "-c", tmp_path / "big.yaml", preexec_fn=cap_memory_and_time)
    assert (result.returncode, result.stderr.count("\n")) == (78, 1)
    assert cause in result.stderr


def test_a_file_without_end_is_refused():
    result = scrubd("check-config", "-c", "/dev/zero", preexec_fn=cap_memory_and_time)
    assert result.returncode == 78 and "1 MiB" in result.stderr


def test_a_file_at_the_limits_is_read():
    data = entries(1024).encode().ljust(1 << 20, b"#")
    assert len(settings(data)["disks"]) == 1024
