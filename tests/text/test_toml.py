"""Typed TOML files: each refusal names the line and the cause, and comes before the parser can get lost."""

from pathlib import Path

import pytest

from cstardb import CstardbError
from cstardb.jobs.schedulers.site import read_site
from cstardb.qcdml.ensemble_file import read_ensemble_file
from cstardb.text.toml_table import parse
from cstardb.text.value_checks import TEXT

DOTTED = ".".join(["a"] * 200_000)


@pytest.mark.parametrize("read", [read_ensemble_file, read_site])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('name\u00a0= "a"', "line 2 has the character U+00A0 (no-break space); type a plain blank"),
        ('\u202fname = "a"', "line 2 has the character U+202F (narrow no-break space)"),
        ("name = “a”", "line 2 has the character U+201C (left double quotation mark); type a straight quote"),
        ('name = "a”', "line 2 has the character U+201D"),
        ("name = −1", "line 2 has the character U+2212 (minus sign); type -"),
        ('na\u200bme = "a"', "line 2 has the character U+200B (zero width space); delete it"),
        ('name = "a\u00a0b"', "it has the character U+00A0 (no-break space)"),
        (
            'name = "ü"'.encode("cp1252"),
            "line 2 is not valid UTF-8",
        ),
        (f"{DOTTED} = 1", "line 2 has a key of over 16 dotted parts"),
        (f"[{DOTTED}]", "line 2 has a key of over 16 dotted parts"),
        (f"name = {{ {DOTTED} = 1 }}", "line 2 has a key of over 16 dotted parts"),
        (" . ".join(['"=#"', "','"] * 50_000) + " = 1", "line 2 has a key of over 16 dotted parts"),
        ("name = " + "[" * 5000, "its brackets are nested too deep"),
        ("name = " + "{a = " * 5000, "its brackets are nested too deep"),
        ("name = 0x" + "f" * 50_000, "a number of over 1000 digits"),
        ('name = """' + '\\"""' * 200_000, "not valid TOML"),
        ("name = [" + "1.5 " * 30 + "]", "not valid TOML: Unclosed array"),
    ],
    ids=lambda value: ascii(value)[:24] if isinstance(value, str | bytes) else None,
)
def test_refusals(read, line, cause):
    Path("f.toml").write_bytes(
        "# a\xa0comment\n".encode() + (line if isinstance(line, bytes) else line.encode())
    )
    with pytest.raises(CstardbError, match=r"f\.toml") as refused:
        read(Path("f.toml"))
    assert cause in str(refused.value)
    assert len(str(refused.value)) < 400


def test_text_may_hold_what_the_syntax_limits():
    text = f"{'[' * 20} by A. B. C. Smith. See v1.2.3... {'x' * 2000}"
    assert parse(Path("f.toml"), f'a = "{text}" # {text}'.encode(), ["a"]).get("a", TEXT) == text
