"""`ensemble add` with the QCDml documents of other programs, and with damaged ones."""

import math
import re
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cstardb import CstardbError
from cstardb.qcdml.ensemble_file import Hints, read_ensemble_file
from support.ensembles import RATIONAL, add_ensemble, flavour
from support.qcdml import OF_THE_ENSEMBLE

FILE = Path("document.txt")


def field(kind, space="cstar cstar periodic", time="periodic"):
    opening = {
        "gluon": "<gaugeGroup>SU(3)</gaugeGroup><representation>fundamental</representation>",
        "quark": "<normalisation>sqrt2kappa</normalisation>",
    }.get(kind, "")
    x, y, z = space.split()
    boundaries = f"<boundaryCondition><t>{time}</t><x>{x}</x><y>{y}</y><z>{z}</z></boundaryCondition>"
    return f"<glossary>https://example.org/g</glossary><{kind}Field>{opening}{boundaries}</{kind}Field>\n"


def charged(annotation, count, kappa, charge):
    return (
        f"<npTlCloverChargedQuarkAction><annotation>{annotation}</annotation>{field('quark', time='antiperiodic')}"
        f"<numberOfFlavours>{count}</numberOfFlavours><kappa>{kappa}</kappa><cSW>2.0</cSW>\n"
        f"<couplingToPhoton><charge>{charge}</charge><cSW>1</cSW></couplingToPhoton></npTlCloverChargedQuarkAction>"
    )


def document(action):
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<markovChain xmlns="http://www.lqcd.org/ildg/QCDml/ensemble2.0">
<markovChainURI>mc://ldg/group/project/Q*D%2032</markovChainURI>
<management><reference>A paper</reference></management>
<physics><size><x>2</x><y>4</y><z>6</z><t>8</t></size>
<action>{action}</action></physics>
<algorithm><reweightingNeeded>false</reweightingNeeded></algorithm>
</markovChain>"""


LOOPS = "<normalisation>cs_sum_to_one</normalisation><c0>1.6667</c0><c1>-0.0833</c1><c2>0</c2><c3>0</c3>"
C0_IS_ONE = "<normalisation>c0_is_one</normalisation><c0>1</c0><c1>-0.05</c1><c2>0</c2><c3>0</c3>"
QED = document(
    f"<gluon><LuescherWeiszGluonAction>{field('gluon')}<beta>3.24</beta>{LOOPS}</LuescherWeiszGluonAction></gluon>"
    f"<photon><compactPlaquetteCstarPhotonAction>{field('photon')}<alpha>0.05</alpha><invqel>6</invqel>"
    f"</compactPlaquetteCstarPhotonAction></photon><quark>{charged('qhat = 4', 1, 0.135, 'positive')}"
    f"{charged('qhat=-2.', 2, 0.134, 'negative')}</quark>"
)
PERIODIC = "periodic periodic periodic"
OPEN = document(
    f"<gluon><treelevelSymanzikOpenBCGluonAction>{field('gluon', PERIODIC, 'open')}<beta>3.4</beta>{LOOPS}<cG>1</cG>"
    "</treelevelSymanzikOpenBCGluonAction></gluon><quark><npCloverOpenBCQuarkAction>"
    f"{field('quark', 'periodic antiperiodic periodic', 'open')}<numberOfFlavours>2</numberOfFlavours>"
    "<kappa>0.1367</kappa><cSW>1.98</cSW><cF>0.97</cF></npCloverOpenBCQuarkAction></quark>"
)


def read(text, *changes, **hints):
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    FILE.write_text(text)
    return read_ensemble_file(FILE, Hints(**hints))[0]


def test_the_example_with_c_star_boundaries(reference, cli, url):
    example = reference.parent / "spec" / "example-cstar-ensemble.xml"
    outcome = cli("ensemble", "add", example, "--db", url, "--json")
    info = outcome.json
    assert (info["name"], info["size"], info["cstar"]) == ("E1", [8, 4, 4, 4], 3)
    assert (info["su3"], info["u1"]) == ({"beta": 3.24, "c0": 5 / 3}, {"alpha": 0.05, "invqel": 6, "c0": 1})
    keys = ("name", "multiplicity", "kappa", "qhat", "csw_su3", "csw_u1")
    assert [[x[key] for key in keys] for x in info["flavours"]] == [
        ["f0", 1, 0.135, 4, 2, 1],
        ["f1", 2, 0.134, -2, 2, 1],
    ]
    assert all(words in outcome.err for words in ("does not name flavours", "needs reweighting"))
    named = cli("ensemble", "add", example, "--db", url, "--name", "A", "--flavours", "u, d", "--json")
    assert (named.json["name"], [x["name"] for x in named.json["flavours"]]) == ("A", ["u", "d"])
    assert "name flavours" not in named.err


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        ("ensemble-2.0.xml", "does not support hisqQuarkAction. "),
        ("ensemble-1.4.xml", "it is QCDml 1.4"),
        ("config-2.0.xml", "document of a configuration"),
        ("config-1.3.xml", "document of a configuration"),
        ("QCDmlConfig2.0.0.xsd", "it is XML with the root"),
    ],
)
def test_other_documents_are_named(reference, local_catalogue, cli, file, cause):
    outcome = cli("ensemble", "add", reference / "exchange" / "qcdml" / file)
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (1, "", 1)
    assert file in outcome.err
    assert cause in outcome.err


def test_directions_names_and_the_reference():
    found = read(QED, flavours=("u", "d"))
    assert (found.name, found.lattice.size, found.lattice.cstar) == ("Q*D 32", (8, 2, 4, 6), 2)
    assert [(x.name, x.dirac.qhat) for x in found.flavours] == [("u", 4), ("d", -2)]
    assert (found.remarks, found.warnings) == ({"reference": "A paper"}, ())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_encodings_comments_and_prefixes_change_nothing(encoding):
    text = (
        re.sub(r"<(/?)(?=\w)", r"<\1q:", QED)
        .replace("xmlns=", "xmlns:q=")
        .replace("UTF-8", encoding[:6].rstrip("-"))
    )
    Path("other").write_text(text.replace("3.24", "\r\n 3.<!-- 9 -->24 "), encoding)
    assert read_ensemble_file(Path("other"))[0] == read(QED)


def test_c0_is_one_moves_a_factor_into_beta():
    found = read(QED, (LOOPS, C0_IS_ONE), ("3.24", "5.4"))
    # 5.4·(P - R/20) = 3.24·(5/3·P - R/12)
    assert (found.su3.beta, found.su3.c0) == pytest.approx((3.24, 5 / 3), rel=1e-15)
    assert "beta = 3.24 " in found.warnings[0]


def test_open_boundaries():
    found = read(OPEN)
    (quark,) = found.flavours
    assert (found.lattice.time_boundary, found.further.rows) == ("open", {"su3 cG": (1.0,)})
    assert (quark.dirac.cF, quark.dirac.theta) == (0.97, (0, math.pi, 0))
    plain = ("npCloverOpenBC", "clover"), ("<cF>0.97</cF>", "")
    assert "does not state the boundary coefficient cF" in read(OPEN, *plain).warnings[0]
    annotated = read(OPEN, *plain, ("<quarkField>", "<quarkField><annotation>cF: 0.97</annotation>"))
    assert annotated.flavours == found.flavours


def test_an_exponential_clover_term_is_kept_from_the_jobs(local_catalogue):
    FILE.write_text(OPEN.replace("npCloverOpenBC", "clover").replace("<cF>0.97</cF>", ""))
    local_catalogue.add_ensemble(FILE)
    FILE.write_text(FILE.read_text().replace("cloverQ", "npExpCloverQ"))
    with pytest.raises(CstardbError, match=r"exponential clover.* in the file, but not in the catalogue"):
        local_catalogue.add_ensemble(FILE)
    local_catalogue.add_ensemble(FILE, name="exp")
    with pytest.raises(CstardbError, match="exponential clover"):
        local_catalogue.run_sign("exp")


@pytest.mark.parametrize(
    "text",
    ["", "up", "qhat = 2/3", "qhat = 4 / 6", "2*qhat = 8", "2 * qhat = 8", "qhat = 4,5", "qhat=4; qhat=2"],
)
def test_a_charge_is_never_guessed(text):
    with pytest.raises(CstardbError, match=r"line 8: .* only the sign of its charge.*--qhat 4,-2"):
        read(QED, ("qhat = 4", text))
    assert [x.dirac.qhat for x in read(QED, ("qhat = 4", text), qhats=(6, -2)).flavours] == [6, -2]


def test_annotations_give_a_u1_clover_coefficient_and_the_rest_is_shown():
    found = read(QED, ("qhat = 4", "(qhat = 4, csw_u1 = 0.9) with smeared links"))
    assert [x.dirac.csw_u1 for x in found.flavours] == [0.9, 1]
    assert "with smeared links" in found.warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("SU(3)", "SU(2)", "<gaugeGroup> is 'SU(2)'"),
        ("fundamental", "adjoint", "<representation> is 'adjoint'"),
        ("LuescherWeisz", "tpLuescherWeisz", "does not support tpLuescherWeiszGluonAction"),
        ("compactPlaquetteCstar", "nonCompactQedS", "does not support nonCompactQedSPhotonAction"),
        ("<kappa>0.135", "<linkSmearing/><kappa>0.135", "<linkSmearing> in <npTl"),
        ("<beta>", "<topologyFixing/><beta>", "<topologyFixing>"),
        ("</gluon>", "<plaquetteGluonAction/></gluon>", "must hold one action, not 2"),
        ("<c2>0", "<c2>0.1", "parallelograms"),
        ("cs_sum_to_one", "c0_is_one", "contradict the normalisation 'c0_is_one'"),
        ("-0.0833", "-0.05", "contradict the normalisation 'cs_sum_to_one'"),
        ("<t>antiperiodic", "<t>periodic", "is 'periodic' in time, and cstardb's quarks are antiperiodic"),
        ("<t>antiperiodic</t><x>cstar", "<t>antiperiodic</t><x>periodic", "do not fit the gluons'"),
        (
            "<photonField><boundaryCondition><t>periodic",
            "<photonField><boundaryCondition><t>open",
            "do not fit",
        ),
        ("<x>cstar", "<x>periodic", "C* in x, in x and y"),
        (
            "<t>antiperiodic</t><x>cstar</x><y>cstar</y><z>",
            "<t>antiperiodic</t><x>cstar</x><y>cstar</y><z>anti",
            "theta",
        ),
        ("<y>4</y>", "", "<size> lacks <y>"),
        ("<y>4", "<y>5", "four even, positive numbers"),
        ("3.24", "3,24", "line 7: <beta> must be a number such as 4 or 0.135, not '3,24'"),
        ("3.24", "1e999", "beta must be a positive number"),
        ("</beta>", "</beta><beta>6</beta>", "<beta> stands twice"),
        ("0.135", "0.35", "kappa must be a number between 0 and 0.25"),
        ("qhat = 4", "qhat = -4", "has the charge 'positive', which does not fit qhat = -4"),
        ("qhat = 4", "qhat = 4.5", "qhat must be a whole number"),
        ("<cSW>1<", "<cSW>0<", "must be 1 in QCDml"),
        ("false", "perhaps", "must be true or false"),
        ("</markovChain>", "", "XML"),
        ("<markovChain ", '<!DOCTYPE x [<!ENTITY e SYSTEM "secret">]><markovChain ', "D"),
    ],
)
def test_refusals_name_the_file_and_the_cause(old, new, cause):
    with pytest.raises(CstardbError, match=rf"^document\.txt.*{re.escape(cause)}"):
        read(QED, (old, new))


def test_further_refusals(local_catalogue):
    photon = re.search(r"(?s)<photon>.*</photon>", QED)[0]
    improved = photon.replace("Plaquette", "TreelevelSymanzik").replace("</invqel>", f"</invqel>{C0_IS_ONE}")
    for text, changes, hints, cause in [
        (QED, [(photon, "")], {}, "has no <photon>"),
        (QED, [(photon, improved)], {}, "leaves open whether alpha"),
        (OPEN, [("<t>open", "<t>dirichlet")], {}, "Schrödinger"),
        (QED, [], {"qhats": (2, -2)}, "states qhat = 4, but --qhat gives 2"),
        (QED, [], {"flavours": ("u",)}, "--flavours must give 2 values"),
        (QED, [], {"flavours": ("u", "u")}, "two flavours have the name"),
        (OPEN, [], {"qhats": (2,)}, "is neutral"),
        (QED + " " * 2**20, [], {}, "over 1 MB"),
        ("\n", [], {}, "the file is empty"),
        ('name = "x"', [], {"name": "y"}, "no QCDml document"),
    ]:
        with pytest.raises(CstardbError, match=cause):
            read(text, *changes, **hints)
    with pytest.raises(CstardbError, match="--qhat must be whole numbers"):
        local_catalogue.add_ensemble(FILE, qhat="2/3,-1/3")


def test_a_foreign_document_leaves_the_rational_approximations_alone(local_catalogue):
    FILE.write_text(QED)
    name = local_catalogue.add_ensemble(FILE).name
    Path("e.toml").write_text(local_catalogue.ensemble_file(name) + RATIONAL)
    local_catalogue.amend_ensemble(name, "e.toml", reason="from the paper")
    assert local_catalogue.add_ensemble(FILE).flavours[1].rational
    FILE.write_text(QED.replace("3.24", "3.25"))
    assert local_catalogue.amend_ensemble(name, FILE, reason="a typo").changes == (
        f"beta of ensemble {name}: 3.24 → 3.25",
    )


def test_an_amendment_takes_what_a_foreign_document_leaves_open(local_catalogue, cli):
    FILE.write_text(text := re.sub("<annotation>.*?</annotation>", "", QED))
    options = "--flavours", "u,d", "--qhat", "4,-2"
    assert cli("ensemble", "add", FILE, "--name", "A", *options).status == 0
    FILE.write_text(text.replace("3.24", "3.25"))
    amend = "ensemble", "amend", "A", FILE, "--reason", "a typo"
    assert "--flavours names them" in cli(*amend, *options[2:]).err
    outcome = cli(*amend, *options, "--json")
    assert outcome.json["changes"] == ["beta of ensemble A: 3.24 → 3.25"]
    assert "check that this is A" in outcome.err


def test_an_amendment_passes_on_a_call_for_reweighting(local_catalogue):
    FILE.write_text(OPEN)
    name = local_catalogue.add_ensemble(FILE).name
    FILE.write_text(OPEN.replace(">false<", ">true<").replace("0.1367", "0.1368"))
    warnings = "".join(local_catalogue.amend_ensemble(name, FILE, reason="a new document").warnings)
    assert "needs reweighting" in warnings
    assert "check that this is" not in warnings
    assert "needs reweighting" in local_catalogue.verify(name).faults[0]


def test_a_call_for_reweighting_counts_in_an_edited_document_of_ours(local_catalogue):
    FILE.write_text(OPEN)
    local_catalogue.add_ensemble(FILE, name="A")
    (document,) = local_catalogue.export_qcdml("A", "out", ensemble_only=True, **OF_THE_ENSEMBLE).files
    FILE.write_text(Path(document).read_text().replace("Needed>false", "Needed>true"))
    assert "needs reweighting" in "".join(local_catalogue.add_ensemble(FILE, name="B").warnings)


def test_the_factor_of_one_flavour_does_not_answer_for_another(local_catalogue):
    light = re.search("<npCloverOpenBCQuarkAction>.*</npCloverOpenBCQuarkAction>", OPEN, re.DOTALL)[0]
    strange = light.replace("Flavours>2", "Flavours>1").replace("0.1367", "0.1362")
    FILE.write_text(OPEN.replace(light, light + strange).replace(">false<", ">true<"))
    local_catalogue.add_ensemble(FILE, name="A", flavours=["ud", "s"])
    Path("e.toml").write_text(local_catalogue.ensemble_file("A") + RATIONAL)
    local_catalogue.amend_ensemble("A", "e.toml", reason="from the paper")
    assert "twisted mass or an approximation for ud." in "".join(local_catalogue.ensemble("A").warnings)
    (document,) = local_catalogue.export_qcdml("A", "out", ensemble_only=True, **OF_THE_ENSEMBLE).files
    assert "weights.unknown" in Path(document).read_text()
    stated = local_catalogue.ensemble_file("A").replace('name = "ud"', 'name = "ud"\ntwisted_masses = []')
    Path("e.toml").write_text(stated)
    local_catalogue.amend_ensemble("A", "e.toml", reason="from the paper")
    assert "needs reweighting" not in "".join(local_catalogue.ensemble("A").warnings)


@pytest.mark.parametrize("remedy", ["weights", "rational"])
def test_a_call_for_reweighting_refuses_analyses_until_it_is_met(catalogue, new, remedy):
    def is_called_for():
        """By `ensemble show`, `verify` and SQL."""
        said = catalogue.ensemble("A").warnings, catalogue.verify("A").faults
        is_null = catalogue.sql("SELECT ln_w FROM v_weights")[0]["ln_w"] is None
        return [*("needs reweighting" in "".join(x) for x in said), is_null]

    FILE.write_text(OPEN.replace(">false<", ">true<"))
    catalogue.add_ensemble(FILE, name="A")
    Path("x.csv").write_text("config,x\n" + "".join(f"{n},{n % 3}\n" for n in range(1, 9)))
    catalogue.import_table("A", "x.csv")
    assert is_called_for() == [True] * 3
    with pytest.raises(CstardbError, match="needs reweighting"):
        catalogue.analyse("A", "x", assume_positive=True)
    assert catalogue.analyse("A", "x", unweighted=True)["x"].value == pytest.approx(9 / 8)
    (document,) = catalogue.export_qcdml("A", "out", ensemble_only=True, **OF_THE_ENSEMBLE).files
    assert "<reweightingNeeded>true" in Path(document).read_text()
    assert "needs reweighting" in "".join(new().add_ensemble(document).warnings)
    if remedy == "weights":
        Path("w.csv").write_text("config,weight\n" + "".join(f"{n},1\n" for n in range(1, 9)))
        catalogue.import_table("A", "w.csv")
        assert is_called_for() == [False] * 3
        assert catalogue.analyse("A", "x")["x"].value == pytest.approx(9 / 8)
    else:
        Path("e.toml").write_text(catalogue.ensemble_file("A") + RATIONAL)
        catalogue.amend_ensemble("A", "e.toml", reason="from the paper")
        assert "needs reweighting" not in "".join(catalogue.ensemble("A").warnings)


@pytest.fixture
def own(local_catalogue):
    add_ensemble(local_catalogue, flavours=flavour("u", extra=RATIONAL) + flavour("d", 0.11, -2, 2))
    local_catalogue.export_qcdml("tiny", "out", **OF_THE_ENSEMBLE)
    return Path("out/ensemble.xml").read_text()


def test_an_own_document_must_agree_with_itself(own, local_catalogue):
    parameter = (
        "<cstardb:parameter><cstardb:name>su3phi'</cstardb:name><cstardb:numbers/></cstardb:parameter>"
    )
    for old, new, cause in [
        (
            "<kappa>0.11",
            "<kappa>0.1",
            "kappa of flavour no. 2 is 0.1 in <physics>, but 0.11 in <additionalInfo>",
        ),
        ("<beta>5.45", "<beta>5", "beta of su3 is 5.0 in <physics>"),
        ("<cstardb:qhat>4", "<cstardb:qhat>-4", "does not fit qhat = -4"),
        ("<cstardb:factors>rat", "<cstardb:factors>mass", "may name rat"),
        ("cstardb:degree>", "cstardb:order>", "unknown key 'order'"),
        ("</cstardb:ensemble>", f"{parameter}</cstardb:ensemble>", "is none that cstardb knows"),
    ]:
        with pytest.raises(CstardbError, match=re.escape(cause)):
            read(own, (old, new))
    FILE.write_text(own.replace("kappa>0.11<", "kappa>0.1<"))
    assert local_catalogue.amend_ensemble("tiny", FILE, reason="a typo").changes == (
        "kappa of flavour d: 0.11 → 0.1",
    )


JUNK = [
    "",
    "0",
    "-1",
    "1 2",
    "1e999",
    "NaN",
    "9" * 5000,
    "x",
    "é",
    "<x/>",
    "<!-- -->",
    "&e;",
    "\0",
    "cstar",
    "open",
]


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.data())
def test_damage_never_gives_a_traceback(own, data):
    text = data.draw(st.sampled_from([own, own, QED, OPEN]))
    for _ in range(data.draw(st.integers(1, 2))):
        # Values, whole elements, or any stretch.
        pattern = data.draw(
            st.sampled_from([r"(?<=>)([^<\n]+)", r"(?s)(?=(<([\w:]+)>.*?</\2>))", r"(?s)(.{1,9})"])
        )
        start, end = data.draw(st.sampled_from([x.span(1) for x in re.finditer(pattern, text)]))
        new = data.draw(st.sampled_from(JUNK) | st.just("") | st.just(2 * text[start:end]))
        text = text[:start] + new + text[end:]
    try:
        found, message = read(text), "document.txt"
    except CstardbError as error:
        found, message = None, str(error)
    assert message.startswith("document.txt")
    assert "\n" not in message
    if found and "<cstardb:kappa>0.12<" in text and "<cstardb:ensemble>" in text:
        assert 0.12 in [x.kappa for x in found.flavours]
