"""Where `save` writes, and what it leaves alone."""

import os
import stat

import pytest

import mixedformula as mf

pytestmark = pytest.mark.skipif(os.name == "nt", reason="pipes, links and modes are POSIX's")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.mf"


def test_a_pipe_is_neither_replaced_nor_waited_for(slopes, path):
    os.mkfifo(path)
    (link := path.with_name("link")).symlink_to(path)
    for name in (path, link):
        for act in (slopes.save, mf.load):
            with pytest.raises(mf.MixedFormulaError, match="is a pipe"):
                act(name)
    assert path.is_fifo()
    assert sorted(path.parent.iterdir()) == [path, link]


def test_a_device_is_left_alone(slopes, path):
    try:
        os.mknod(path, stat.S_IFCHR | 0o600, os.stat(os.devnull).st_rdev)
    except PermissionError:
        pytest.skip("only an administrator can make a device")
    with pytest.raises(mf.MixedFormulaError, match="is a device"):
        slopes.save(path)
    assert path.is_char_device()


@pytest.mark.parametrize("ending", ["", "/", "/absent/", "/absent/."])
def test_a_folder_is_refused(slopes, tmp_path, ending):
    with pytest.raises(mf.MixedFormulaError, match="names a folder") as caught:
        slopes.save(f"{tmp_path}{ending}")
    assert isinstance(caught.value, IsADirectoryError)
    assert not list(tmp_path.iterdir())


def test_a_link_stays_and_its_file_is_written(slopes, herds, path):
    (link := path.with_name("latest.mf")).symlink_to(path.name)
    for fit in (slopes, herds):  # the link points at nothing the first time
        fit.save(link)
        assert link.is_symlink()
        assert mf.load(path).nobs() == fit.nobs()


def test_a_new_file_follows_the_umask(slopes, path):
    before = os.umask(0o027)
    try:
        slopes.save(path)
    finally:
        os.umask(before)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_the_draft_of_a_private_file_is_private(slopes, path, monkeypatch):
    path.touch(0o600)
    os.utime(path, (0, 0))
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(os.fstat(file).st_mode))
    slopes.save(path)
    assert [stat.S_IMODE(mode) for mode in modes] == [0o600]
    assert path.stat().st_mtime > 0


def test_the_owner_stays(slopes, path):
    path.touch()
    try:
        os.chown(path, 4321, 4321)
    except OSError:
        pytest.skip("only an administrator can give a file away")
    slopes.save(path)
    assert (path.stat().st_uid, path.stat().st_gid) == (4321, 4321)


def test_a_read_only_file_is_not_replaced(slopes, path, monkeypatch):
    path.write_text("precious")
    path.chmod(0o444)
    if os.geteuid() == 0:  # an administrator may write to any file
        monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(PermissionError, match="read-only"):
        slopes.save(path)
    assert path.read_text() == "precious"
