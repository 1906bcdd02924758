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


def demo(
    folder: str | os.PathLike[str] = "cstardb-demo", on_step: Callable[[str], Progress | None] | None = None
) -> Analysis:
    """Generate quenched fields in `folder`, find their signs on two ranks and analyse them.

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
        step("Taking ⟨O·W⟩/⟨W⟩, with errors from the Γ method.")
        return catalogue.analyse(name)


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
