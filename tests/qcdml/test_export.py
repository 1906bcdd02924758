"""`export qcdml`: valid documents that claim only what is known, and give the same ensemble back."""

import io
import math
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from cstardb import CstardbError
from cstardb.ensembles.definition import definition_of, find_ensemble
from cstardb.ensembles.selection import Selection
from cstardb.exports.configurations import Plan
from cstardb.options.qcdml import URI
from cstardb.physics import Further
from cstardb.qcdml import ildg_files
from support import exchange
from support.collaboration import with_roles
from support.ensembles import RATIONAL, add_ensemble, add_with_files, description, flavour, rational, rows_of
from support.jobs import compute
from support.openqxd import Run, copy_of_case
from support.qcdml import ANSWERS, MACHINE, OF_THE_ENSEMBLE, options, parameters_of, validated

ENSEMBLE = Path("out/ensemble.xml")
PREFIX = "://ldg/RC*/qcd%20%26%20qed/tiny"


def qcd(su3="", quark="csw_su3 = 1.9", top="", multiplicity=2):
    quarks = f'[[flavour]]\nname = "l"\nkappa = 0.13\nmultiplicity = {multiplicity}\n{quark}' * bool(quark)
    return f'name = "tiny"\nsize = [8, 2, 4, 6]\ncstar = 0\n{top}\n[su3]\nbeta = 3.4\n{su3}\n{quarks}\n'


def stored(catalogue, name="tiny"):
    with catalogue._database.read() as session:
        definition = definition_of(find_ensemble(session, name))
    info = catalogue.ensemble(name)
    rationals = [x.rational for x in info.flavours]
    return definition, definition.terms, rationals, info.description, info.owner, info.reference, info.tags


def round_trip(catalogue, other, reference, **answers):
    written = catalogue.export_qcdml("tiny", "out", ensemble_only=True, **OF_THE_ENSEMBLE | answers)
    other.add_ensemble(ENSEMBLE)
    assert stored(other) == stored(catalogue)
    entries = len(catalogue.log())
    catalogue.add_ensemble(ENSEMBLE)
    assert (catalogue.amend_ensemble("tiny", ENSEMBLE, reason="none").id, len(catalogue.log())) == (
        None,
        entries,
    )
    return validated(reference, ENSEMBLE), "\n".join(written.warnings)


OPEN, LW = 'time_boundary = "open"', 'c0 = "5/3"'
REMARKS = 'description = "a\\r\\n <b> & c"\nowner = "them"\nreference = "x\\ny"\ntags = ["1", "a b"]'
GIVEN = 'rational = { power = "-1/2", degree = 1, range = [1, 2], A = 0.2425, nu = [2.49], mu = [0.8] }'
CHARGED = "compactPlaquetteCstarPhoton npTlCloverChargedQuark"
# The ensemble file, further answers, the actions, and the warning.
THEORIES = {
    "quenched": (qcd(quark="", top=REMARKS), {"publish": "tags, owner,description"}, "plaquetteGluon", ""),
    "Wilson": (qcd("c0 = 3.648", "csw_su3 = 0\nqhat = 2"), {}, "iwasakiRGGluon wilsonQuark", ""),
    "clover": (qcd(LW, f"csw_su3 = 1.9\n{GIVEN}"), {}, "treelevelSymanzikGluon cloverQuark", ""),
    "other c0": (qcd("c0 = 2"), {"np_csw": True}, "LuescherWeiszGluon npCloverQuark", "with c0 = 2.0"),
    "antiperiodic": (
        qcd(quark=f"csw_su3 = 1\ntheta = [0, {math.pi}, 0]"),
        {},
        "plaquetteGluon cloverQuark",
        "",
    ),
    "phases": (
        qcd(quark="csw_su3 = 1\ntheta = [0.1, 0, 0]"),
        {},
        "plaquetteGluon cloverQuark",
        "[0.1, 0.0, 0.0]",
    ),
    "open": (
        qcd(f"{LW}\ncG = 1", "csw_su3 = 1.9\ncF = 0.97", OPEN),
        {"np_csw": "yes"},
        "treelevelSymanzikOpenBCGluon npCloverOpenBCQuark",
        "",
    ),
    "other cG": (
        qcd(f"{LW}\ncG = 1.1", "csw_su3 = 1.9\ncF = 0.97", OPEN),
        {},
        "treelevelSymanzikGluon cloverQuark",
        "",
    ),
    "SF": (
        qcd("[angles]\nsu3phi = [0.1, 0.2]\nsu3phi_final = [0.3, 0.4]", top='time_boundary = "SF"'),
        {},
        "plaquetteGluon cloverQuark",
        "`dirichlet` is not confirmed",
    ),
    "QED": (
        description(flavours=flavour("é<1>", extra=RATIONAL) + flavour("2", qhat=0, multiplicity=4), cstar=1),
        {},
        f"plaquetteGluon {CHARGED} cloverQuark",
        "non-perturbative, which this document does not claim",
    ),
    "other U(1) clover": (
        description(flavours=flavour("u", extra=RATIONAL)).replace("csw_u1 = 1.0", "csw_u1 = 0.9"),
        {"np_csw": "yes"},
        f"plaquetteGluon {CHARGED}",
        "the U(1) clover coefficient of u is 0.9",
    ),
    "improved U(1)": (
        description(flavours="c0 = 2"),
        {},
        "plaquetteGluon compactTreelevelSymanzikCstarPhoton",
        "c0 = 2.0 is not tree-level",
    ),
}


@pytest.mark.parametrize("theory", THEORIES)
def test_a_document_is_valid_and_gives_the_same_ensemble(new, reference, theory):
    text, answers, actions, warning = THEORIES[theory]
    Path("e.toml").write_text(text)
    (catalogue := new()).add_ensemble("e.toml")
    root, warnings = round_trip(catalogue, new(), reference, **answers)
    assert [x.tag for x in root.iterfind("physics/action/*/*")] == [f"{x}Action" for x in actions.split()]
    assert warning in warnings if warning else not warnings
    assert warning in "".join(root.find("physics").itertext())


def test_remarks_for_colleagues_are_published_only_on_request(catalogue):
    def published(name="tiny", **answers):
        catalogue.export_qcdml(name, name, ensemble_only=True, **answers)
        return set(re.findall(r"my-(\w+)", Path(name, "ensemble.xml").read_text()))

    for name in ("tiny", "other"):
        add_ensemble(catalogue, name)
        catalogue.describe_ensemble(name, description="my-doubt", owner="my-self", reference="my-paper")
        catalogue.add_tags(name, "my-tag"), catalogue.add_note(name, "my-note")
    assert published(**OF_THE_ENSEMBLE) == {"paper"}
    assert published(publish=["owner", "tags"]) == published() == {"paper", "self", "tag"}
    assert published("other", like="tiny") == published(publish="") == {"paper"}
    with pytest.raises(CstardbError, match="--publish must be some of description, owner and tags"):
        published(publish="notes")


def test_the_standard_part_alone_holds_the_physics(new, reference):
    Path("e.toml").write_text(
        THEORIES["other U(1) clover"][0].replace("5.45", f"5.45\n{LW}").replace("4, 2, 2, 2", "8, 2, 4, 6")
    )
    (catalogue := new()).add_ensemble("e.toml")
    root, _ = round_trip(catalogue, new(), reference)
    assert [(x.tag, x.text) for x in root.find("physics/size")][1:] == list(zip("xyzt", "2468", strict=True))
    assert float(root.findtext(".//c1")) == pytest.approx(-1 / 12)
    assert root.findtext(".//quarkField/boundaryCondition/t") == "antiperiodic"
    tree = etree.parse(ENSEMBLE)
    etree.strip_elements(tree, "{*}additionalInfo")
    tree.write("bare.xml")
    (other := new()).add_ensemble("bare.xml", flavours="u")
    original = stored(catalogue)[0]
    flavours = (replace(original.flavours[0], rational=None),)
    assert stored(other)[0] == replace(
        original, flavours=flavours, further=Further.of({"needs reweighting": ()})
    )


def test_an_imported_run_keeps_its_twisted_masses(new, reference):
    (catalogue := new()).import_run(Run().simulation().folder, "tiny", flavours="u,d,c")
    root, _ = round_trip(catalogue, new(), reference)
    parameters = parameters_of(root)
    assert set(parameters["quark2.factors"].split()) == {"rat", "RWRTM"}
    assert float(parameters["quark2.twistedRational.mu"]) > 0


def test_an_open_run_of_openqcd(new, reference):
    copy_of_case(reference, "open-boundaries")
    (catalogue := new()).import_run("tree", "tiny")
    root, _ = round_trip(catalogue, new(), reference)
    assert root.findtext(".//gluonField/boundaryCondition/t") == "open"
    assert "RWTM" in parameters_of(root)["quark1.factors"]
    assert float(parameters_of(root)["quark1.twistedMass.mu"].split()[0]) > 0
    # Without the twisted masses, the weights would lack their factors.
    Path("e.toml").write_text(re.sub(r"twisted_masses = \[[^]]*]", "", catalogue.ensemble_file("tiny")))
    (other := new()).add_ensemble("e.toml")
    with pytest.raises(CstardbError, match="has the factor RWTM in the file"):
        other.add_ensemble(ENSEMBLE)
    other.amend_ensemble("tiny", ENSEMBLE, reason="the document knows more")
    assert stored(other)[0] == stored(catalogue)[0]
    assert other.add_ensemble(ENSEMBLE).name == "tiny"


def test_reweighting_is_needed_for_any_sign_or_factor(new, reference):
    def export(text, table=None):
        Path("e.toml").write_text(text)
        (catalogue := new()).add_ensemble("e.toml")
        if table:
            Path("t.csv").write_text(table)
            catalogue.import_table("tiny", "t.csv")
        written = catalogue.export_qcdml("tiny", "out", ensemble_only=True, force=True, **OF_THE_ENSEMBLE)
        root = validated(reference, ENSEMBLE)
        return root.findtext("algorithm/reweightingNeeded"), parameters_of(root), "".join(written.warnings)

    assert export(qcd()) == ("false", {}, "")
    needed, parameters, warning = export(qcd(multiplicity=1))
    assert (needed, parameters) == ("true", {"quark1.name": "l", "quark1.sign": "true"})
    assert "no rational approximation for l" in warning
    needed, parameters, warning = export(qcd(), "config,weight\n1,0.5\n")
    assert (needed, "imported whole" in warning) == ("true", True)
    assert "needs reweighting" in new().add_ensemble(ENSEMBLE).warnings[0]
    needed, parameters, warning = export(qcd(quark=f"csw_su3 = 1\n{rational('-1/2')}"))
    assert (needed, warning, "quark1.sign" in parameters) == ("true", "", False)
    assert (parameters["quark1.rational.power"], parameters["quark1.rational.copies"]) == ("-1/2", "2")
    (a,), nu, mu, (delta,) = (
        list(map(float, parameters[f"quark1.rational.{key}"].split())) for key in ("A", "nu", "mu", "delta")
    )
    approximation = a * math.prod((4 + x * x) / (4 + y * y) for x, y in zip(nu, mu, strict=True))
    assert abs(approximation / 4**-0.5 - 1) <= delta < 1e-3


def test_what_qcdml_cannot_describe_is_refused_before_any_question(local_catalogue):
    add_ensemble(local_catalogue, flavours=flavour("u", extra=RATIONAL))
    local_catalogue.add_target("tiny", "moved", kappa={"u": 0.121})
    add_ensemble(local_catalogue, "periodic", cstar=0)
    Path("e.toml").write_text(description("photons", "").replace("[su3]\nbeta = 5.45", ""))
    local_catalogue.add_ensemble("e.toml")
    run = Run().simulation()
    run.path("in").write_text(run.path("in").read_text() + "[Smearing parameters]\nn_smear 2\n")
    local_catalogue.import_run(run.folder, "smeared")
    local_catalogue.import_run(Run(boundary="SF", folder=Path("sf")).simulation().folder, "sf")
    for name, cause in {
        "moved": "is a target.*export tiny",
        "periodic": r"compact U\(1\) only with C\*",
        "photons": "requires a gluon action",
        "smeared": "n_smear 2",
        "sf": "SF boundaries; --ensemble-only",
    }.items():
        with pytest.raises(CstardbError, match=cause):
            local_catalogue.export_qcdml(name, "out", ask=pytest.fail)
    assert not Path("out").exists()


def test_answers_are_asked_once_logged_and_undone(cli, catalogue, url, reference):
    add_with_files(catalogue, 1)
    command = ("export", "qcdml", "tiny", "--out", "out", "--db", url, "--json")

    def lfn():
        plan = Plan.of(catalogue._database, "tiny", Selection(), "ildg")
        return plan.lfn(plan.chosen[0])

    refusal = cli(*command, "--grid", "ldg")
    listed = [line.split()[0] for line in refusal.err.splitlines()[1:-1]]
    assert (refusal.status, refusal.out, listed) == (1, "", options(ANSWERS)[2::2])
    assert (Path("out").exists(), lfn()) == (False, "an1.lime")
    first = cli(*command, *options(ANSWERS)).json
    entries = catalogue.log("tiny")
    assert cli(*command).json == first
    assert (catalogue.log("tiny"), lfn()) == (entries, f"lfn{PREFIX}/an1.lime")
    assert entries[-1].changes == ("answers for publishing given to ensemble tiny",)
    root = validated(reference, ENSEMBLE)
    assert (root.findtext("markovChainURI"), root.findtext(".//participant/name")) == (
        f"mc{PREFIX}",
        "Ünë <Person>",
    )
    assert cli(*command, "--license", "https://example.org/other").status == 0
    assert validated(reference, ENSEMBLE).findtext("license/licenseURI") == "https://example.org/other"
    catalogue.undo(catalogue.log()[-1].id, reason="the first was right")
    catalogue.rename_ensemble("tiny", "renamed")
    catalogue.export_qcdml("renamed", "out")
    root = validated(reference, ENSEMBLE)
    assert (root.findtext("markovChainURI"), root.findtext(".//licenseURI")) == (
        f"mc{PREFIX}",
        ANSWERS["licence"],
    )


def test_answers_travel_in_archives_and_to_other_ensembles(new, reference):
    add_ensemble(here := new())
    optional = {"orcid": "https://orcid.org/0000-0000-0000-0001", "embargo": "2030-01-31"}
    here.export_qcdml("tiny", "first", **OF_THE_ENSEMBLE, **optional)
    (there := new()).merge_archive(here.export_archive("a.cstardb").path)
    add_ensemble(there, "second")

    def said(name, **answers):
        written = there.export_qcdml(name, name, **answers)
        root = validated(reference, written.files[0])
        return [root.findtext(f".//{x}") for x in ("ensembleLabel", "orcid", "embargoEndDate")]

    assert said("tiny") == ["tiny", "0000-0000-0000-0001", "2030-01-31"]
    assert said("second", like="tiny") == ["second", "0000-0000-0000-0001", None]
    assert said("tiny", participant="Another", embargo="") == ["tiny", None, None]
    assert "ORCID is left out" in there.export_qcdml("tiny", "tiny", orcid="0000-0000-0000-001X").warnings[-1]
    assert said("tiny") == ["tiny", None, None]


def test_a_contributor_answers_and_a_reader_exports(postgres):
    people = with_roles(postgres)
    with people.open("author") as author, people.open("reader") as reader:
        add_ensemble(author)
        with pytest.raises(CstardbError, match="may only read"):
            reader.export_qcdml("tiny", "out", **OF_THE_ENSEMBLE)
        author.export_qcdml("tiny", "first", **OF_THE_ENSEMBLE)
        assert reader.export_qcdml("tiny", "out").files == [str(ENSEMBLE)]


def test_a_terminal_is_asked(cli, local_catalogue, monkeypatch):
    add_ensemble(local_catalogue)

    def answering(lines):
        monkeypatch.setattr(sys, "stdin", io.StringIO("".join(f"{line}\n" for line in lines)))
        for stream in (sys.stdin, sys.stderr):
            monkeypatch.setattr(stream, "isatty", lambda: True)
        return cli("export", "qcdml", "tiny", "--out", "out", "--grid", "ldg", "--json")

    assert "the input has ended" in answering(["RC*"]).err
    _, *lines = OF_THE_ENSEMBLE.values()
    outcome = answering([*lines[:2], "CC BY", *lines[2:]])
    assert outcome.json["files"] == [str(ENSEMBLE)]
    assert outcome.err.startswith(
        "The collaboration: The project: The address of the licence: That must be a full"
    )
    assert answering([]).status == 0


def test_what_users_type_is_checked(local_catalogue):
    add_ensemble(local_catalogue)
    for key, value in [
        ("licence", "CC-BY-4.0"),
        ("glossary", "https://example.org/100%"),
        ("orcid", "0000-0000-0000-0002"),
        ("code_date", "31.03.2021"),
        ("embargo", "2030-02-30"),
        ("algorithm", "rational HMC"),
        ("participant", "a\x0cb"),
        ("project", "\udcff"),
        ("machine", " "),
        ("exact", "mostly"),
        ("trajectories", "10:0"),
    ]:
        with pytest.raises(CstardbError, match=f"--{key.replace('_', '-')} must be"):
            local_catalogue.export_qcdml("tiny", "out", **ANSWERS | {key: value})
    with pytest.raises(CstardbError, match="did you mean 'licence'"):
        local_catalogue.export_qcdml("tiny", "out", license="https://example.org")
    assert (len(local_catalogue.log()), Path("out").exists()) == (1, False)


ANY_URI = etree.XMLSchema(
    etree.XML('<schema xmlns="http://www.w3.org/2001/XMLSchema"><element name="a" type="anyURI"/></schema>')
)


@settings(max_examples=300)
@given(st.sampled_from(["a:", "a:/", "a://", "a://b", "a://b/"]), st.text("a1:/?#[]@%.+", max_size=6))
def test_every_address_that_is_taken_is_valid(start, rest):
    element = etree.Element("a")
    element.text = start + rest
    assert URI.convert(element.text) is None or ANY_URI.validate(element)


def test_documents_of_configurations(local_catalogue, reference):
    add_with_files(local_catalogue, 3, flavours=flavour("u", extra=RATIONAL))
    local_catalogue.set_cut("tiny", 2)
    with rows_of(local_catalogue) as rows:
        first, second, _ = rows.existing()
        first.trajectory = 7
        rows.signs([first, second], "u", [1, -1])
        rows.factors([second], "u", "rat", [0.25])
    written = local_catalogue.export_qcdml("tiny", "out", configs="1-2", **ANSWERS)
    assert written.files == [str(ENSEMBLE), "out/an1.xml", "out/an2.xml"]
    paths = ("update", "series", "thermalised", "sign", "ln_w", "code/name", "precision", "markovChainURI")
    assert [
        [validated(reference, x).findtext(f".//{path}") for path in paths] for x in written.files[1:]
    ] == [
        ["7", "a", "false", None, None, "openQ*D", "double", f"mc{PREFIX}"],
        ["", "a", "true", "-1", "0.25", "openQ*D", "double", f"mc{PREFIX}"],
    ]
    for words in (
        "1,2 of replica a have no ILDG file",
        " 2 of replica a have no known tr",
        " 1 of replica a have inc",
    ):
        assert words in "".join(written.warnings)
    written = local_catalogue.export_qcdml("tiny", "out", trajectories="40:10")
    assert [validated(reference, x).findtext(".//update") for x in written.files[1:]] == ["7", "50", "60"]


def test_a_document_describes_the_file_that_export_configs_writes(local_catalogue, reference):
    add_with_files(local_catalogue, 1)
    local_catalogue.export_qcdml("tiny", "before", **ANSWERS)
    (file,) = local_catalogue.export_configurations("tiny", "ildg", format="ildg").files
    local_catalogue.export_qcdml("tiny", "after")
    data, payloads = Path(file).read_bytes(), []
    while data:
        length = int.from_bytes(data[8:16])
        payloads += [data[144 : 144 + length]] * data[16:].startswith(b"ildg-binary-data")
        data = data[144 + length + -length % 8 :]
    sums = [subprocess.check_output("cksum", input=x).split()[0].decode() for x in payloads]
    (own,) = local_catalogue.configurations("tiny")
    for root in (validated(reference, f"{folder}/an1.xml") for folder in ("before", "after")):
        fields, crcs, plaquettes = (
            [x.text for x in root.iter(tag)] for tag in ("field", "crcCheckSum", "avePlaquette")
        )
        assert (fields, crcs) == (["su3gauge", "u1phase"], sums)
        assert list(map(float, plaquettes)) == pytest.approx([own.plaquette_su3, own.plaquette_u1], abs=1e-13)
        assert root.findtext("dataLFN") == f"lfn{PREFIX}/{Path(file).name}"
        assert "unverified" in root.findtext("additionalInfo/annotation")


def test_cstardb_knows_how_it_has_generated(local_catalogue, reference):
    Path("e.toml").write_text(qcd(quark="").replace("8, 2, 4, 6", "4, 4, 4, 4"))
    local_catalogue.add_ensemble("e.toml")
    compute(local_catalogue.run_generate, "tiny", count=1, thermalise=1, every=2, steps=8)
    answers = {key: x for key, x in OF_THE_ENSEMBLE.items() if not key.startswith(("algorithm", "exact"))}
    written = local_catalogue.export_qcdml("tiny", "out", **answers, **MACHINE)
    ensemble, configuration = (validated(reference, file) for file in written.files)
    assert [ensemble.findtext(f"algorithm/{x}") for x in ("name", "exact")] == ["HMC", "true"]
    (version,) = {row["code_version"] for row in local_catalogue.sql("SELECT code_version FROM task")}
    found = [configuration.findtext(f".//{x}") for x in ("code/name", "code/version", "update")]
    assert found == ["cstardb", version, "3"]


def test_a_file_keeps_its_own_logical_name(local_catalogue, reference, monkeypatch):
    add_with_files(local_catalogue, 5)
    names = [f"lfn{PREFIX}/one", "lfn://other/grid/two", None, "lfn://same", "lfn://same"]
    real = ildg_files.ildg_files

    def as_if_registered(*arguments):
        pairs = zip(real(*arguments), names, strict=True)
        return [
            replace(x, exists=True, lfn=lfn, file_name=f"cfg.{x.number}", precision=32) for x, lfn in pairs
        ]

    monkeypatch.setattr(ildg_files, "ildg_files", as_if_registered)
    written = local_catalogue.export_qcdml("tiny", "out", **ANSWERS)
    roots = [validated(reference, x) for x in written.files[1:]]
    assert [x.findtext("dataLFN") for x in roots] == [
        *names[:2],
        *(f"lfn{PREFIX}/a.cfg.{n}" for n in (3, 4, 5)),
    ]
    assert roots[0].findtext("precision") == "single"
    for words in (
        "configurations 2 of replica a have files that hold",
        "3-5 of replica a have files that lack",
    ):
        assert words in "".join(written.warnings)


def test_files_that_were_exported_before_the_answers_get_their_logical_names(local_catalogue, reference):
    (source,) = add_with_files(local_catalogue, 1)
    local_catalogue.export_configurations("tiny", "ildg", "ildg")
    assert "lack their dataLFN" in "".join(local_catalogue.export_qcdml("tiny", "out", **ANSWERS).warnings)
    again = local_catalogue.export_configurations("tiny", "ildg", "ildg")
    assert "had another logical name, and were replaced" in again.warnings[-1]
    (file,) = again.files
    source.unlink()
    written = local_catalogue.export_qcdml("tiny", "out")
    texts = {name: data for _, name, data in exchange.records_of(Path(file).read_bytes())}
    assert validated(reference, written.files[1]).findtext("dataLFN") == texts["ildg-data-lfn"].decode()
    assert "dataLFN" not in "".join(written.warnings)


def test_nothing_is_overwritten_or_written_by_halves(local_catalogue):
    paths = add_with_files(local_catalogue, 2)
    add_ensemble(local_catalogue, "other")
    local_catalogue.export_qcdml("tiny", "out", **ANSWERS)
    with pytest.raises(CstardbError, match="no unchanged document that this command wrote for other"):
        local_catalogue.export_qcdml("other", "out", like="tiny")
    edited = Path("out/an2.xml")
    edited.write_text(edited.read_text().replace("cluster", "another"))
    ENSEMBLE.unlink()
    with pytest.raises(CstardbError, match=r"an2\.xml exists.*--force"):
        local_catalogue.export_qcdml("tiny", "out")
    assert (ENSEMBLE.exists(), "another" in edited.read_text()) == (False, True)
    local_catalogue.export_qcdml("tiny", "out", force=True)
    assert "another" not in edited.read_text()
    paths[1].unlink()
    with pytest.raises(CstardbError, match="--ensemble-only"):
        local_catalogue.export_qcdml("tiny", "new")
    assert not Path("new").exists()
