import csv
import html
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pyerrors
import pytest

from cstardb import CstardbError, with_error
from cstardb.report import histories
from cstardb.report.figures import autocorrelation_error
from support.ensembles import add_ensemble, add_with_files, rows_of
from support.jobs import compute
from support.synthetic import TIMES, Synthetic, ar1

NAMES = ["Q*D-32-2", "=1+2 <b>_%&$\\x|[é]", "*short flow", "no signs", "empty"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes


def add_all_kinds(catalogue):
    Synthetic(catalogue, NAMES[0], count=40).add_flows().add_target(NAMES[1], u=0.1351)
    catalogue.set_cut(NAMES[0], 5)
    Synthetic(catalogue, NAMES[2], count=20).add_flows(TIMES[:4])
    add_with_files(catalogue, 5, NAMES[3])
    add_ensemble(catalogue, NAMES[4])
    catalogue.define("a_ratio", 'm_k0 / on("Q*D-32-2", m_pi) ** 2')


def table(name):
    with Path(f"out/tables/{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_report(prepared):
    catalogue = prepared(add_all_kinds)
    page = catalogue.report(NAMES, "out")
    scale, masses = table("scale"), table("masses")
    expected = catalogue.analyse(NAMES[0]).estimates
    assert scale[0]["a_fm"] == with_error(expected["a_fm"].value, expected["a_fm"].error, 1)
    assert re.fullmatch(r"0\.13\d+\(\d\)", scale[0]["a_fm"])
    assert masses[0]["m_pi_mev"] != masses[1]["m_pi_mev"]
    assert [row["kappa_u"] for row in table("parameters")[:2]] == ["0.135", "0.1351"]
    assert (scale[2]["a_fm"], bool(scale[2]["sign"])) == ("", True)
    for row, cause in zip(
        scale[2:],
        ["does not reach t²E = 0.3", "run: cstardb run sign 'no signs'", "no configurations"],
        strict=True,
    ):
        assert cause in row["notes"]

    assert scale[1]["ensemble"] == f"'{NAMES[1]}"
    assert r"| =1+2 \<b\>\_%\&\$\\x\|\[é\] |" in Path("out/tables/phis.md").read_text()
    text = page.read_text()
    parsed = Page(text)
    assert NAMES[1] in html.unescape(text)
    assert text.count("may be too small: 36 configurations") == 1
    assert "<code>flow</code> is missing on 5 of 5 configurations; run: <code>cstardb run flow" in text
    assert all("MeV" in Path(f"out/tables/masses.{suffix}").read_text() for suffix in ("md", "tex"))
    assert [key for key in table("parameters")[0] if "kappa" in key] == ["kappa_u", "kappa_d", "kappa_c"]
    assert not parsed.tags & {"b", "script", "link"}
    values = {
        key: [value for name, value in parsed.attributes if name == key] for key in ("id", "href", "src")
    }
    assert set(values["href"]) <= {f"#{anchor}" for anchor in values["id"]}
    assert all(source.startswith("data:image/png") for source in values["src"])
    figures = {path.stem for path in Path("out/figures").glob("*.pdf")}
    assert len(figures) == len(values["src"]) == len(list(Path("out/figures").glob("*.png")))
    assert {
        "constant-physics",
        "1-Q-D-32-2-histories",
        "1-Q-D-32-2-effective-masses",
        "1-Q-D-32-2-autocorrelation",
        "1-Q-D-32-2-fit-windows",
    } <= figures


@pytest.fixture
def without_figures(monkeypatch):
    monkeypatch.setattr("cstardb.report.writer._OWN_FIGURES", {})
    monkeypatch.setattr("cstardb.report.figures.constant_physics", lambda *_: None)


@pytest.mark.parametrize("option", ["unweighted", "assume_positive"])
def test_tables_say_what_entered(local_catalogue, without_figures, option):
    add_ensemble(local_catalogue)
    with rows_of(local_catalogue) as rows:
        rows.measurements(rows.configurations(range(1, 21)), "pbp", [n % 3 * 1e-20 for n in range(20)])
    local_catalogue.set_cut("tiny", 5)
    local_catalogue.define("twice", "2 * pbp")
    local_catalogue.report("tiny", "out", configs="1-16", **{option: True})
    (parameters,), (scale,) = table("parameters"), table("scale")
    wanted = {
        "configurations": "12",
        "csw_su3": "2.18859",
        "csw_u1": "1.0",
        "time_boundary": "periodic",
        "cstar": "3",
    }
    assert {key: parameters[key] for key in wanted} == wanted
    assert (scale["sign"], "the signs are assumed" in scale["notes"]) == ("", True)
    own = [(row["observable"], row["formula"], row["result"][:3]) for row in table("observables")]
    assert own == [("pbp", "", "1.0"), ("twice", "2 * pbp", "2.0")]
    assert r"\times 10^{-20}" in Path("out/tables/observables.tex").read_text()
    files = [*Path("out/tables").iterdir(), Path("out/index.html")]
    assert [
        file.name
        for file in files
        if f"-{option.replace('_', '-')})" not in file.read_text().replace("-{}", "")
    ] == []


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no pdflatex")
def test_the_latex_compiles(without_figures, prepared):
    prepared(add_all_kinds).report(NAMES, "out")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "all.tex"],
        cwd="out/tables",
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout[-1000:]


def test_scan_figures(local_catalogue, reference):
    local_catalogue.add_ensemble(reference / "cstar" / "ensemble.toml")
    local_catalogue.add_configurations("ref", reference / "cstar" / "refn3")
    compute(local_catalogue.run_sign, "ref")
    with pytest.raises(CstardbError, match="no configuration 4 of ref has a computed sign"):
        local_catalogue.report("ref", "out", sign_config=4)
    assert "too short" in local_catalogue.report("ref", "out", sign_config="refn3").read_text()
    assert {"1-ref-mass-scan.png", "1-ref-eigenvalue-flow.png"} <= {
        path.name for path in Path("out/figures").iterdir()
    }


def test_refusals_write_nothing(local_catalogue):
    add_ensemble(local_catalogue)
    with pytest.raises(CstardbError, match="no ensemble 'absent'"):
        local_catalogue.report(["tiny", "absent"], "out")
    with pytest.raises(CstardbError, match="cannot write the report"):
        local_catalogue.report("tiny", "ensemble.toml")
    assert not Path("out").exists()


def test_the_page_is_plain_reading(without_figures, local_catalogue):
    Synthetic(local_catalogue, "A1", count=20, pairs={}).add_flows()
    local_catalogue.set_cut("A1", 3)
    text = html.unescape(local_catalogue.report("A1", "out").read_text().partition("</style>")[2])
    assert not re.search(r"α_R|τ_int|c_sw|\{'|\['|None", text)
    assert "thermalised from (a 3)" in text
    assert all(
        re.search(r"<a href|<td>[-0-9]", table) for table in re.findall(r"(?s)<table>.*?</table>", text)
    )
    assert "The data give none of these yet" in text
    unfolded = re.sub(r"(?s)<details>.*?</details>", "", text)
    assert all(part in unfolded for part in ("<td>plaquette_su3</td>", "<td>t0</td>", "τ<sub>int</sub>"))


def test_the_errors_of_the_autocorrelation_function_match_its_scatter():
    chains = [pyerrors.Obs([ar1(2000, 0.6, seed)], ["a"]) for seed in range(60)]
    for chain in chains:
        chain.gamma_method()
    for distance in (1, 3, 12):
        errors = [autocorrelation_error(x.e_rho["a"], distance, x.e_windowsize["a"], x.N) for x in chains]
        assert np.mean(errors) == pytest.approx(np.std([x.e_rho["a"][distance] for x in chains]), rel=0.25)


def test_a_short_history_has_whole_numbers_on_its_axis():
    ticks = histories.draw({"sign": {"a": {1: 1, 2: -1, 3: 1}}}, [], "configuration").axes[0].get_xticks()
    assert all(tick == round(tick) for tick in ticks)
