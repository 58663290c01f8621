from typing import Literal

import pytest

from protocol.errors import InputError
from protocol.topics import Name
from runtime.broker import BrokerSettings
from runtime.settings import Positive, Section, load_settings


class Example(Section, frozen=True, kw_only=True):
    feeder: Name
    version: Literal[1] = 1
    mode: Literal["track", "settlement"] | None = None
    tick_s: Positive = 5.0
    broker: BrokerSettings = BrokerSettings()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_paths_start_from_the_files_folder_in_any_marked_encoding(tmp_path, encoding):
    path = tmp_path / "a.toml"
    path.write_text('feeder = "f"\r\n[broker]\r\nca_file = "ç.pem"\r\n', encoding=encoding)
    assert load_settings(path, Example).broker.ca_file == tmp_path / "ç.pem"


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_texts_and_comments_do_not_count_as_nesting(tmp_path, quote):
    path, name = tmp_path / "a.toml", "[{." * 40
    path.write_text(f'feeder = "f" # {name}\nbroker.ca_file = {quote}{name}{quote}')
    assert load_settings(path, Example).broker.ca_file.name == name


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the key `feeder` is missing"),
        ('feeder = "My/Feeder"', "bad value in `feeder`. A name has"),
        ('feeder = "f"\ntik_s = 1', "unknown key `tik_s`. Did you mean `tick_s`"),
        ('feeder = "f"\n[broker]\ntick_s = 1', "`tick_s` in `broker`. It belongs under another"),
        ('feeder = "f"\ntick_s = 0', "bad value in `tick_s`. Expected `float` > 0"),
        ('feeder = "f"\ntick_s = inf', "`tick_s` is inf"),
        ('feeder = "f"\nversion = 2', "Upgrade Feederflex"),
        ('feeder = "f"\nmode = "trak"', "'trak' is not one of 'settlement', 'track'"),
        ('feeder = "f"\n[broker]\nca_file = ""', "`broker.ca_file`. Expected a path"),
        ("feeder = f", "line 1"),
        ('feeder = "f"\n[broker]\nca_file = "~no-such-user/a"', "no such user's home"),
        pytest.param("\na=" + "[" * 5000 + "]" * 5000, "line 2: nested over 32", id="brackets"),
        pytest.param("a" + '."a"' * 20_000 + "=1", "line 1: nested over 32", id="dots"),
        pytest.param("a=" + "{b.c=" * 20, "line 1: nested over 32", id="both"),
        pytest.param("tick_s=" + "9" * 5000, "digits", id="digits"),
        pytest.param("tick_s=0x" + "f" * 5000, "`tick_s` has more than 64 bits", id="bits"),
        pytest.param("#" * (8 * 2**20 + 1), "over 8 MiB", id="size"),
        ('feeder = "f"\r\ntick_s =\xa01', "line 2.*a no-break space"),
        ("feeder = “f”", "a left double quotation mark"),
        ('feeder = "f"\n[broker]\nurls = ["mqtt://broker.invalid"]', "allow_plaintext"),
        ('feeder = "f"\n[broker]\nurls = ["mqtt://me:secret@localhost"]', "holds a user name"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, text, message):
    path = tmp_path / "a.toml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message) as refusal:
        load_settings(path, Example)
    assert str(path) in str(refusal.value)
    assert "secret" not in str(refusal.value).replace(str(path), "")
