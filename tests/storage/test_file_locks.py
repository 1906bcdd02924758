"""A SQLite catalogue on a mount whose locks stay on one host. The table of mounts is a file of the test's own."""

import socket
from pathlib import Path

import psutil
import pytest

from cstardb import Catalogue, CstardbError
from support.ensembles import add_ensemble


@pytest.fixture
def mount(tmp_path, monkeypatch):
    (table := tmp_path / "proc" / "self" / "mounts").parent.mkdir(parents=True)

    def put(*lines):
        table.write_text("".join(f"server:/x {line} 0 0\n" for line in lines))
        monkeypatch.setattr(psutil, "PROCFS_PATH", str(tmp_path / "proc"))

    return put


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["/ ext4 rw", "{} nfs rw,nolock,local_lock=all"], "nfs, nolock, local_lock=all"),
        (["{} autofs rw", "{} nfs4 rw,local_lock=posix"], "nfs4, local_lock=posix"),
        (["/ lustre rw,localflock", "{}/cstardb ext4 rw"], "lustre, localflock"),
        (["{} afs rw"], "afs"),
        (["{} nfs4 rw,local_lock=none"], None),
        (["{} nfs rw,local_lock=flock"], None),
        (["{} lustre rw,flock", "/ nfs rw,nolock"], None),
    ],
)
def test_which_mounts_are_refused(local_catalogue, mount, lines, cause):
    mount(*(line.format(Path.cwd()) for line in lines))
    if cause:
        with pytest.raises(CstardbError, match=rf"\({cause}\), whose locks.*hostname > .*sqlite\.host"):
            add_ensemble(local_catalogue)
    else:
        add_ensemble(local_catalogue)
    assert len(local_catalogue.ensembles()) == (not cause)


def test_one_host_may_reserve_the_catalogue(local_catalogue, mount):
    Path("link.sqlite").symlink_to("cstardb.sqlite")
    mount("/ nfs rw,nolock")
    with pytest.raises(CstardbError, match="If only this host uses it"):
        Catalogue.create("new.sqlite")
    assert not Path("new.sqlite").exists()
    Path("cstardb.sqlite.host").write_text(f"{socket.gethostname()}\n")
    add_ensemble(local_catalogue)
    # The scratch copy of an archive is on that mount too, and is nobody else's.
    assert local_catalogue.merge_archive(local_catalogue.export_archive("a.cstardb").path).added == {}
    Path("cstardb.sqlite.host").write_text("login2\n")
    with pytest.raises(CstardbError, match="reserves it for login2"):
        Catalogue("link.sqlite")
    mount("/ ext4 rw")
    Catalogue("link.sqlite").close()
