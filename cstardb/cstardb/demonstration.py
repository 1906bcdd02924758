"""The whole path on small ensembles of the program's own making."""

import os
from collections.abc import Callable
from importlib import resources
from pathlib import Path

from cstardb.api.base import Progress
from cstardb.catalogue import Catalogue
from cstardb.database import DEFAULT_FILE
from cstardb.errors import CstardbError
from cstardb.jobs import launch, local
from cstardb.kinds.generate import quenched_work
from cstardb.records.results import Analysis

_RANKS = 2
_REPLICAS = ("demo-a", "demo-b")
_COUNT = 25
_LIGHT, _HEAVY, _TARGET = "demo", "heavy", "heavy+RW"
_TARGET_KAPPA = 0.1305

_Step = Callable[[str], Progress | None]


def demo(
    folder: str | os.PathLike[str] = "cstardb-demo", on_step: _Step | None = None
) -> dict[str, Analysis]:
    """Generate quenched fields in `folder`, measure and analyse them on two ranks, and write a report.

    That folder gets `cstardb.sqlite` and `report/index.html`. A second call computes nothing. `on_step` is
    told of each step as it begins, and may give a function that follows its progress.
    """
    step = on_step or (lambda text: None)
    local.find_launcher()
    root = _prepare(Path(folder).resolve())
    with Catalogue.create(root / DEFAULT_FILE) as catalogue:
        _find_signs(catalogue, root, step)
        _reweight_and_measure(catalogue, root, step)
        step("Taking ⟨O·W⟩/⟨W⟩, with errors from the Γ method, and writing the report.")
        catalogue.report([_HEAVY, _TARGET, _LIGHT], root / "report")
        headlines = ("t0", "alpha_r", "m_pi", "phi1")
        return {
            name: catalogue.analyse(name, None if name == _LIGHT else headlines)
            for name in (_HEAVY, _TARGET, _LIGHT)
        }


def _find_signs(catalogue: Catalogue, root: Path, step: _Step) -> None:
    catalogue.add_ensemble(root / f"{_LIGHT}.toml")
    progress = step(
        f"Generating {len(_REPLICAS)} replicas of {_COUNT} SU(3)×U(1) fields on 4⁴ with C* boundaries, "
        "by pure-gauge HMC.\nThese fields are quenched: they show the method, and are no physics result."
    )
    work = quenched_work(_REPLICAS, root / "cnfg", count=_COUNT, every=10, thermalise=100)
    launch.run(catalogue._database, _LIGHT, work, launch.Launch(_RANKS, progress=progress))
    progress = step(f"Finding the sign of the Pfaffian for u, d and c on {_RANKS} MPI ranks.")
    catalogue.run_sign(_LIGHT, ranks=_RANKS, progress=progress)


def _reweight_and_measure(catalogue: Catalogue, root: Path, step: _Step) -> None:
    catalogue.add_ensemble(root / f"{_HEAVY}.toml")
    catalogue.add_configurations(_HEAVY, root / "cnfg")
    catalogue.add_target(_HEAVY, _TARGET, kappa={"d": _TARGET_KAPPA})
    for name, purpose in (
        (_HEAVY, f"Weighing the same fields with a heavier u quark, as the ensemble {_HEAVY}."),
        (_TARGET, f"Reweighting that to the target {_TARGET}, where d has kappa = {_TARGET_KAPPA}."),
    ):
        catalogue.run_reweight(name, sources=1, steps=1, ranks=_RANKS, progress=step(purpose))
        catalogue.run_mesons(name, sources=1, ranks=_RANKS, progress=step(f"Measuring the mesons of {name}."))
    progress = step("Measuring the gradient flow.")
    catalogue.run_flow(_HEAVY, step=0.04, t_max=0.8, every=2, ranks=_RANKS, progress=progress)


def _prepare(root: Path) -> Path:
    definitions = {
        root / name: (resources.files("cstardb") / name).read_bytes()
        for name in (f"{_LIGHT}.toml", f"{_HEAVY}.toml")
    }
    try:
        if not all(path.is_file() and path.read_bytes() == content for path, content in definitions.items()):
            if taken := [
                path.name
                for path in (root / DEFAULT_FILE, root / "cnfg", root / "report", *definitions)
                if path.exists()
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
