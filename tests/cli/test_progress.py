import re
from types import SimpleNamespace

from cstardb_cli import output


def test_a_log_gets_a_line_now_and_then(capsys, monkeypatch):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(output, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with output.ProgressBar("computing") as bar:
        for clock.now, done in ((0, 0), (3, 1), (11, 2), (12, 3), (50, 3), (51, 4), (99, 5)):
            bar(done, 5)
    out, err = capsys.readouterr()
    assert (out, re.findall(r"^computing .* (\d)/5", err, re.MULTILINE)) == ("", ["2", "4", "5"])
