"""The whole path on a small ensemble of the program's own making."""

import os
from collections.abc import Callable
from importlib import resources
from pathlib import Path

from cstardb.catalogue import Catalogue, Progress
from cstardb.database import DEFAULT_FILE
from cstardb.errors import CstardbError
from cstardb.jobs import launch, local
from cstardb.kinds.generate import quenched_work
from cstardb.records import Analysis

_RANKS = 2
_REPLICAS = ("demo-a", "demo-b")
_COUNT = 25
_TARGET = "demo+RW"
_TARGET_KAPPA = 0.1305


def demo(
    folder: str | os.PathLike[str] = "cstardb-demo", on_step: Callable[[str], Progress | None] | None = None
) -> dict[str, Analysis]:
    """Generate quenched fields in `folder`, find their weights on two ranks, and analyse them and a target.

    The catalogue is `cstardb.sqlite` in that folder. A second call computes nothing. `on_step` is told
    of each step as it begins, and may give a function that follows its progress.
    """
    step = on_step or (lambda text: None)
    local.find_launcher()
    root = _prepare(Path(folder).resolve())
    with Catalogue.create(root / DEFAULT_FILE) as catalogue:
        name = catalogue.add_ensemble(root / "demo.toml").name
        progress = step(
            f"Generating {len(_REPLICAS)} replicas of {_COUNT} SU(3)×U(1) fields on 4⁴ with C* boundaries, "
            "by pure-gauge HMC.\n"
            "These fields are quenched: they show the method, and are no physics result."
        )
        work = quenched_work(_REPLICAS, root / "cnfg", count=_COUNT, every=10, thermalise=100)
        launch.run(catalogue._database, name, work, launch.Launch(_RANKS, progress=progress))
        progress = step(f"Finding the sign of the Pfaffian for u, d and c on {_RANKS} MPI ranks.")
        catalogue.run_sign(name, ranks=_RANKS, progress=progress)
        catalogue.add_target(name, _TARGET, kappa={"d": _TARGET_KAPPA})
        for theory, purpose in (
            (name, "Correcting the rational approximation of d"),
            (_TARGET, f"Reweighting to the target {_TARGET}, where d has kappa = {_TARGET_KAPPA}"),
        ):
            progress = step(f"{purpose}.")
            catalogue.run_reweight(theory, sources=2, steps=1, ranks=_RANKS, progress=progress)
        step("Taking ⟨O·W⟩/⟨W⟩, with errors from the Γ method.")
        return {theory: catalogue.analyse(theory) for theory in (name, _TARGET)}


def _prepare(root: Path) -> Path:
    definition, target = (resources.files("cstardb") / "demo.toml").read_bytes(), root / "demo.toml"
    try:
        if not (target.is_file() and target.read_bytes() == definition):
            if taken := [name for name in (DEFAULT_FILE, "cnfg", target.name) if (root / name).exists()]:
                raise CstardbError(
                    f"{root} already holds a {taken[0]} that is not this demo's; choose another folder"
                )
            (root / "cnfg").mkdir(parents=True)
            target.write_bytes(definition)
    except OSError as error:
        raise CstardbError(f"cannot write the demo to {root}: {error.strerror}") from None
    return root
