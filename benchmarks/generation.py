"""The cost of reweighting a configuration, against that of generating one.

    python benchmarks/generation.py [--size 8,4,4,4] [--every 10] [--sources 1 8]

Both run on one rank, on the demo's N_f = 1+2+1 ensemble, with all four quarks moved. Times are those of the
tasks, without the first of each job, which loads or compiles the kernels.
"""

import argparse
import statistics
import tempfile
from importlib import resources
from pathlib import Path

import cstardb

TARGET = {"u": 0.1302, "d": 0.1292, "c": 0.1152}
CONFIGURATIONS = 4


def seconds_each(job: cstardb.JobInfo | None, tasks: int) -> float:
    assert job is not None
    return statistics.median(task.seconds or 0.0 for task in job.tasks[-tasks:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", default="4,4,4,4")
    parser.add_argument("--every", type=int, default=10)
    parser.add_argument("--sources", type=int, nargs="+", default=[1, 8])
    options = parser.parse_args()
    definition = (resources.files("cstardb") / "heavy.toml").read_text()
    with tempfile.TemporaryDirectory() as folder, cstardb.Catalogue.create(Path(folder, "db")) as catalogue:
        (file := Path(folder, "heavy.toml")).write_text(definition.replace("4, 4, 4, 4", options.size))
        catalogue.add_ensemble(file)
        job = catalogue.run_generate(
            "heavy", count=CONFIGURATIONS, thermalise=20, every=options.every, start="random"
        )
        generating = seconds_each(job, CONFIGURATIONS - 1)
        print(f"generate, {options.every} trajectories: {generating:.2f} s")
        catalogue.add_target("heavy", "target", kappa=TARGET)
        for sources in options.sources:
            job = catalogue.run_reweight("target", sources=sources, again=True)
            reweighting = seconds_each(job, CONFIGURATIONS - 1)
            print(
                f"reweight with signs, --sources {sources}: {reweighting:.2f} s, {reweighting / generating:.2f} of that"
            )


if __name__ == "__main__":
    main()
