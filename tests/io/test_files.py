import os
import threading

import pytest

from otstan import OtstanError
from otstan.io.files import atomic, check_writable


def test_a_link_and_its_mode_are_kept(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    with atomic(link) as file:
        file.write(b"new")
        assert target.read_text() == "old"
    assert link.is_symlink() and target.read_text() == "new"
    assert target.stat().st_mode & 0o777 == 0o640


def test_a_pipe_is_written_in_place(tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    check_writable(pipe)
    with atomic(pipe) as file:
        file.write(b"draws")
    reader.join(10)
    assert received == [b"draws"] and pipe.is_fifo()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent/run", "folder does not exist"),
        (".", "is a folder"),
        ("new/", "is a folder"),
        ("file/run", "Not a directory"),
        ("x" * 300, "too long"),
    ],
)
def test_an_unwritable_path_is_explained(tmp_path, name, message):
    (tmp_path / "file").touch()
    with pytest.raises(OtstanError, match=message):
        check_writable(f"{tmp_path}/{name}")
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.parametrize("path", ["", None, 3, "a\0b"])
def test_what_is_no_path_is_refused(path):
    with pytest.raises(OtstanError, match="path of a file"):
        check_writable(path)
