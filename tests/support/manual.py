"""Reads the pages of the manual, and follows their examples as a reader would."""

import os
import re
import shlex
import subprocess
from pathlib import Path

from support.generated_docs import DOCS, NOTICE

PAGES = sorted(str(page.relative_to(DOCS)) for page in DOCS.rglob("*.md"))


def text_of(page, section=None):
    """The written part of a page, or of one of its sections."""
    text = (DOCS / page).read_text().partition(NOTICE)[0]
    return text if section is None else text.split(f"\n## {section}\n")[1].partition("\n## ")[0]


def blocks(page, language, section=None):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", text_of(page, section))


def run_lines(cli, lines):
    """Each line must succeed. Those of cstardb run in this process, and give their outcomes."""
    outcomes = []
    for line in lines:
        program, *words = shlex.split(line, comments=True)
        if program == "cstardb":
            outcomes.append(cli(*words))
            assert outcomes[-1].status == 0, (line, outcomes[-1].err)
        elif program == "export":
            name, _, value = words[0].partition("=")
            assert name in os.environ, "the fixture `isolated` must restore it"
            os.environ[name] = value
        else:
            subprocess.run(line, shell=True, check=True)
    return outcomes


def follow(cli, page, section=None):
    """Saves the files that the page says to save, and runs the `$` lines of its console blocks."""
    for name, content in re.findall(
        r"(?s)Save [\w ]+ as `([\w.]+)`:\n\n```\w+\n(.*?)```", text_of(page, section)
    ):
        Path(name).write_text(content)
    lines = re.findall(r"(?m)^\$ (.*)", "".join(blocks(page, "console", section)))
    assert lines
    return run_lines(cli, lines)
