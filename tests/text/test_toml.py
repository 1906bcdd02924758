"""Typed TOML files: each refusal names the line and the cause, and comes before the parser can get lost."""

import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cstardb import CstardbError
from cstardb.jobs.schedulers.site import read_site
from cstardb.qcdml.ensemble_file import read_ensemble_file
from cstardb.text.toml_syntax import loads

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
            "line 2 is not valid UTF-8: it has the byte 0xFC, which in Windows-1252 is 'ü'",
        ),
        (f"{DOTTED} = 1", "line 2 has a key of over 16 dotted parts"),
        (f"[{DOTTED}]", "line 2 has a key of over 16 dotted parts"),
        (f"name = {{ {DOTTED} = 1 }}", "line 2 has a key of over 16 dotted parts"),
        (" . ".join(['"=#"', "','"] * 50_000) + " = 1", "line 2 has a key of over 16 dotted parts"),
        ("name = " + "[" * 5000, "line 2 has brackets that are nested over 16 deep"),
        ("name = " + "{a = " * 5000, "line 2 has brackets that are nested over 16 deep"),
        ("name = 0x" + "f" * 50_000, "line 2 has a key or number of over 1000 characters"),
        ('name = """' + '\\"""' * 200_000, "not valid TOML"),
        ("name = [" + "1.5 " * 30 + "]", "not valid TOML: Unclosed array"),
    ],
    ids=lambda value: ascii(value)[:24] if isinstance(value, str | bytes) else None,
)
def test_refusals(read, line, cause):
    Path("f.toml").write_bytes(b"# a\xa0comment\n" + (line if isinstance(line, bytes) else line.encode()))
    with pytest.raises(CstardbError, match=r"f\.toml") as refused:
        read(Path("f.toml"))
    assert cause in str(refused.value)
    assert len(str(refused.value)) < 400


PIECES = st.sampled_from(["#", '"', "'", '""', "''", "\\", '\\"', "\n", "[" * 20, "a." * 20, " ", "x"])


@given(
    st.lists(st.tuples(st.sampled_from(['"', "'", '"""', "'''"]), st.lists(PIECES, max_size=4)), max_size=2)
)
def test_strings_and_comments_may_hold_anything(values):
    text = "".join(f"k{n} = {q}{''.join(x)}{q} # it's {'[' * 20}\n" for n, (q, x) in enumerate(values))
    try:
        expected = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        with pytest.raises(CstardbError):
            loads(Path("f.toml"), text.encode())
    else:
        assert loads(Path("f.toml"), text.encode()) == expected
