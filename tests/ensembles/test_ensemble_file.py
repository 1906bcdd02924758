import codecs
from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cstardb import CstardbError
from cstardb.ensembles.file import as_toml
from cstardb.qcdml.ensemble_file import read_ensemble_file
from support.ensembles import RATIONAL, description, flavour

FILE = Path("e.toml")
TEXT = "# Lüscher-Weisz has c0 = 5/3\n" + description(
    flavours=flavour("u", extra=RATIONAL) + flavour("d", 0.13, -2, 2)
)


def read(content):
    FILE.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_ensemble_file(FILE)[0]


def test_reference_files(reference):
    light, heavy = (
        read_ensemble_file(reference / "cstar" / name)[0] for name in ("ensemble.toml", "ensemble-heavy.toml")
    )
    assert (light.name, light.lattice.size, light.lattice.cstar, light.su3.beta, light.u1.invqel) == (
        "ref",
        (4, 4, 4, 4),
        3,
        5.45,
        6,
    )
    assert [(f.name, f.multiplicity, f.kappa, f.dirac.qhat) for f in light.flavours] == [
        ("u", 1, 0.1409, 4),
        ("d", 2, 0.138, -2),
        ("c", 1, 0.12, 4),
    ]
    rational = heavy.flavours[1].rational
    assert (rational.power, rational.degree, rational.range) == (-0.25, 6, (0.05, 9.0))


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        codecs.BOM_UTF8 + TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("csw_u1 = 1.0", "csw_u1 = 1").replace('"-1/4"', "-0.25").encode(),
    ],
    ids=["bom", "bom-crlf", "cr", "other-spellings"],
)
def test_ways_to_save_the_same_file(saved):
    assert read(saved) == read(TEXT)


def test_c0_may_be_a_fraction():
    assert read(TEXT.replace("beta = 5.45", 'beta = 5.45\nc0 = "5/3"')).su3.c0 == 5 / 3


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("kappa = 0.13", "kapa = 0.13", r"\[\[flavour\]\] no. 2: unknown key 'kapa'; did you mean 'kappa'"),
        ("[[flavour]]", "[[flavor]]", "did you mean 'flavour'"),
        ("[su3]", "[SU3]", "did you mean 'su3'"),
        ("beta = 5.45", "beta = 5.45\ncolour = 3", "unknown key 'colour'; the keys here are beta, c0"),
        ("beta = 5.45", "beta = 5.45\ncG = 1", r"\[su3\]: cG belongs to open and SF boundaries"),
        ("multiplicity = 2", "cF = 1", r"no. 2: cF belongs to open and SF boundaries"),
        ("degree", "order", "unknown key 'order'"),
        ("kappa = 0.13\n", "", "'kappa' is missing"),
        ("csw_u1 = 1.0\n", "", "'csw_u1' is missing"),
        ("qhat = -2\n", "", "'qhat' is missing"),
        ("kappa = 0.13", "kappa = 1.3", "kappa must be a number between 0 and 0.25, not 1.3"),
        ("kappa = 0.13", "kappa = 0", "kappa must be"),
        ("kappa = 0.13", "kappa = nan", "kappa must be"),
        ("kappa = 0.13", 'kappa = "0,13"', "kappa must be"),
        ("kappa = 0.13", "kappa = 0,13", "not valid TOML.*line"),
        ("beta = 5.45", "beta = inf", "beta must be"),
        ("alpha = 0.05", "alpha = -0.05", "alpha must be"),
        ("cstar = 3", "cstar = 4", "cstar must be 0, 1, 2 or 3"),
        ("cstar = 3", "cstar = true", "cstar must be"),
        ("cstar = 3", 'cstar = 3\ntime_boundary = "twisted"', "time_boundary must be"),
        ("[4, 2, 2, 2]", "[4, 2, 3, 2]", "size must be four even"),
        ("[4, 2, 2, 2]", "[4, 2, 2]", "size must be four even"),
        ("[4, 2, 2, 2]", "[4000, 2000, 2000, 2]", "the limit is"),
        ("qhat = -2", "qhat = 0.66", "qhat must be a whole number"),
        ("multiplicity = 2", "multiplicity = 0", "multiplicity must be"),
        ("multiplicity = 2", "theta = [0.5, 0, 0]", "theta must be zero with C"),
        ('"d"', '"u"', "two flavours have the name 'u'"),
        ('"d"', '"d,s"', "name must be"),
        ('"tiny"', '""', "name must be"),
        ("[0.05, 9.0]", "[9.0, 0.05]", "range must be"),
        ("[0.05, 9.0]", "[0, 9.0]", "range must be"),
        ('"-1/4"', '"1/4"', "power must be"),
        ('"-1/4"', '"-1/0"', "power must be"),
        ("degree = 6", "degree = 0", "degree must be"),
        ("[su3]\nbeta = 5.45\n\n[u1]\nalpha = 0.05\ninvqel = 6\n", "", "no gauge group"),
        ("[su3]\nbeta = 5.45", "su3 = 5.45", "must be a table"),
    ],
)
def test_faults_are_named(old, new, cause):
    assert old in TEXT
    with pytest.raises(CstardbError, match=rf"^e\.toml.*{cause}"):
        read(TEXT.replace(old, new))


def test_unreadable_files():
    for encoding in ("latin-1", "utf-16"):
        with pytest.raises(CstardbError, match="line 1 is not valid UTF-8"):
            read(description("Jürgen").encode(encoding))
    with pytest.raises(CstardbError, match="double brackets"):
        read(description(flavours=flavour("u").replace("[[flavour]]", "[flavour]")))
    with pytest.raises(CstardbError, match=r"absent\.toml: cannot be read"):
        read_ensemble_file(Path("absent.toml"))


VALUES = [
    "0",
    "-1",
    "1e400",
    "9" * 400,
    '""',
    '"1e999999999/1"',
    "[]",
    "[[1]]",
    "{}",
    "true",
    "2026-01-01",
    "[1, 'a']",
]


@given(st.sampled_from([line for line in TEXT.splitlines()[1:] if " = " in line]), st.sampled_from(VALUES))
def test_any_value_is_taken_or_refused_by_its_key(line, value):
    key = line.partition(" = ")[0]
    try:
        outcome = read(TEXT.replace(line, f"{key} = {value}")) != read(TEXT)
    except CstardbError as error:
        outcome = key in str(error)
    assert outcome


def test_boundary_coefficients_are_read_and_written_only_where_they_are_stated():
    text = TEXT.replace("cstar = 3", 'cstar = 3\ntime_boundary = "open"')
    definition = read(
        text.replace("invqel = 6", "invqel = 6\ncG = 0.9").replace("qhat = -2", "qhat = -2\ncF = 1.25")
    )
    assert [table.get("cG") for table in definition.actions.values()] == [None, 0.9]
    assert [flavour.dirac.cF for flavour in definition.flavours] == [msgspec.UNSET, 1.25]
    assert read(as_toml(definition)) == definition
