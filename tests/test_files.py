"""A command's output replaces the earlier file whole, or not at all."""

import pytest

from controller.files import write_atomically
from protocol.errors import InputError


def test_a_write_that_breaks_off_leaves_the_earlier_file(tmp_path):
    def parts():
        yield "new"
        raise KeyboardInterrupt

    (path := tmp_path / "devices.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_atomically(path, parts())
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "old")]


def test_a_replaced_file_keeps_its_rights(tmp_path):
    (path := tmp_path / "statements.csv").touch(0o600)
    write_atomically(path, ["a,", "b"])
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("a,b", 0o600)


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"file/slots\.csv: cannot be written"):
        write_atomically(tmp_path / "file/slots.csv", "")
