"""The whole path on small ensembles of the program's own making."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from cstardb.api.catalogue import Catalogue
from cstardb.errors import CstardbError
from cstardb.options.common import FilePath, Force, Progress
from cstardb.options.declaration import Usage
from cstardb.records.results import Analysis
from cstardb.storage.database import DEFAULT_FILE

_RANKS = 2
_REPLICAS = ("demo-a", "demo-b")
_DYNAMICAL_CHAIN: dict[str, Any] = {"thermalise": 20, "count": 20, "every": 3}
_QUENCHED_CHAIN: dict[str, Any] = {"thermalise": 60, "count": 20, "every": 5}
_SIMULATED, _TARGET, _QUENCHED, _LIGHT = "heavy", "heavy+RW", "quenched", "demo"
_TARGET_KAPPA = 0.1298
_RATIO, _FORMULA = "k_over_pi", "m_k0 / m_pi"

_Step = Callable[[str], Progress | None]


def demo(
    folder: Annotated[
        FilePath, Usage("DIR"), "The folder for the demo's fields and catalogue."
    ] = "cstardb-demo",
    on_step: _Step | None = None,
    *,
    force: Force = False,
) -> dict[str, Analysis]:
    """Take a small QCD+QED ensemble from generation to a report.

    It is weighed, measured and analysed on two ranks. The folder gets `cstardb.sqlite` and `report/index.html`.
    A second run computes nothing.

    In Python, `on_step` is told of each step as it begins, and may give a function that follows its progress.
    """
    from cstardb.jobs.schedulers import local

    step = on_step or (lambda text: None)
    local.find_launcher()
    root = _prepare(Path(folder).resolve())
    with Catalogue.create(root / DEFAULT_FILE) as catalogue:
        _generate(catalogue, root, step)
        _weigh_and_measure(catalogue, step)
        _show_negative_signs(catalogue, root, step)
        step(f"Defining the observable {_RATIO} = {_FORMULA}.")
        catalogue.define(_RATIO, _FORMULA)
        step("Taking ⟨O·W⟩/⟨W⟩, with errors from the Γ method, and writing the report.")
        catalogue.report([_SIMULATED, _TARGET, _LIGHT], root / "report", force=force)
        headlines = ("plaquette_su3", "t0", "alpha_r", "m_pi", "phi1", _RATIO)
        return {
            name: catalogue.analyse(name, None if name == _LIGHT else headlines)
            for name in (_SIMULATED, _TARGET, _LIGHT)
        }


def _generate(catalogue: Catalogue, root: Path, step: _Step) -> None:
    catalogue.add_ensemble(root / f"{_SIMULATED}.toml")
    progress = step(
        f"Generating the ensemble {_SIMULATED} by RHMC: N_f = 1+2+1 QCD+QED on 4⁴ with C* boundaries, "
        f"{len(_REPLICAS)} replicas of {_DYNAMICAL_CHAIN['count']} configurations."
    )
    catalogue.run_generate(
        _SIMULATED, **_DYNAMICAL_CHAIN, start="random", replicas=_REPLICAS, ranks=_RANKS, progress=progress
    )


def _weigh_and_measure(catalogue: Catalogue, step: _Step) -> None:
    catalogue.run_sign(_SIMULATED, ranks=_RANKS, progress=step("Finding the signs of the Pfaffians."))
    catalogue.add_target(_SIMULATED, _TARGET, kappa={"d": _TARGET_KAPPA})
    progress = step("Correcting for the rational approximations.")
    catalogue.run_reweight(_SIMULATED, sources=1, ranks=_RANKS, progress=progress)
    progress = step(f"Reweighting to the target {_TARGET}, where d and s have kappa = {_TARGET_KAPPA}.")
    catalogue.run_reweight(_TARGET, sources=4, steps=1, ranks=_RANKS, progress=progress)
    progress = step("Measuring the gradient flow.")
    catalogue.run_flow(_SIMULATED, step=0.04, t_max=0.8, every=2, ranks=_RANKS, progress=progress)
    for name in (_SIMULATED, _TARGET):
        catalogue.run_mesons(name, sources=1, ranks=_RANKS, progress=step(f"Measuring the mesons of {name}."))


def _show_negative_signs(catalogue: Catalogue, root: Path, step: _Step) -> None:
    progress = step(
        "An aside on negative signs, which need a light quark and are rare where its determinant is sampled.\n"
        "So these fields are quenched: they show the method, and are no physics result."
    )
    catalogue.add_ensemble(root / f"{_QUENCHED}.toml")
    catalogue.run_generate(
        _QUENCHED, **_QUENCHED_CHAIN, replicas=_REPLICAS, out=root / "cnfg", ranks=_RANKS, progress=progress
    )
    progress = step(f"Finding the signs on those fields, for the valence quarks of the ensemble {_LIGHT}.")
    catalogue.add_ensemble(root / f"{_LIGHT}.toml")
    catalogue.add_configurations(_LIGHT, root / "cnfg")
    catalogue.run_sign(_LIGHT, ranks=_RANKS, progress=progress)


def _prepare(root: Path) -> Path:
    definitions = {
        root / name: Path(__file__).with_name(name).read_bytes()
        for name in (f"{_SIMULATED}.toml", f"{_QUENCHED}.toml", f"{_LIGHT}.toml")
    }
    try:
        if not all(path.is_file() and path.read_bytes() == content for path, content in definitions.items()):
            if taken := [
                path.name
                for path in (root / DEFAULT_FILE, root / "cnfg", root / "report", *definitions)
                if os.path.lexists(path)
            ]:
                raise CstardbError(
                    f"{root} already holds a {taken[0]} that is not this demo's; choose another folder"
                )
            (root / "cnfg").mkdir(parents=True)
            for path, content in definitions.items():
                path.write_bytes(content)
    except OSError as error:
        raise CstardbError(f"cannot write the demo to {root}: {error.strerror}") from None
    return root
