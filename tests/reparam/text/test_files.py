import os

import pytest

from reparam.errors import ReparamError
from reparam.text.files import write_atomically


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "f", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ReparamError, match="No space left"):
        write_atomically(tmp_path / "f", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX links and permissions")
def test_links_and_permissions_are_kept(tmp_path):
    (tmp_path / "f").touch(mode=0o600)
    (tmp_path / "link").symlink_to("f")
    write_atomically(tmp_path / "link", b"new")
    assert (tmp_path / "f").read_bytes() == b"new"
    assert (tmp_path / "f").stat().st_mode & 0o777 == 0o600


def test_bad_places(tmp_path):
    with pytest.raises(ReparamError, match="folder does not exist"):
        write_atomically(tmp_path / "no" / "f", b"")
    with pytest.raises(ReparamError, match="is a folder"):
        write_atomically(tmp_path, b"")
