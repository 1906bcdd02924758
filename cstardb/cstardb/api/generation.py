"""Generating configurations."""

from __future__ import annotations

from typing import Literal, Unpack

from cstardb.api.base import FilePath, Methods, Names, all_kinds
from cstardb.api.run_options import AttemptOptions, Backend, spelled_out
from cstardb.records.jobs import JobInfo


class GenerationMethods(Methods):
    @spelled_out
    def run_generate(
        self,
        name: str,
        *,
        count: int = 10,
        thermalise: int | None = None,
        every: int | None = None,
        replicas: int | Names | None = None,
        start: str | None = None,
        start_ensemble: str | None = None,
        length: float | None = None,
        integrator: Literal["omf2", "omf4"] | None = None,
        steps: int | None = None,
        seed: int | None = None,
        out: FilePath | None = None,
        max_iterations: int = 100_000,
        on: Backend = "local",
        **options: Unpack[AttemptOptions],
    ) -> JobInfo | None:
        """Run the RHMC until each replica has `count` configurations. The job runs as in `run_sign`.

        `replicas` is the number of replicas, or their names. `start` is "unit", "random" or a configuration
        such as "r1n20", of this ensemble or of `start_ensemble`. If a setting is None, an existing replica
        keeps its own, and a new one takes the default of `cstardb run generate`.
        """
        from cstardb.kinds.generate import generate

        return generate(
            self._database,
            all_kinds(),
            name,
            count=count,
            thermalise=thermalise,
            every=every,
            replicas=replicas,
            start=start,
            start_ensemble=start_ensemble,
            length=length,
            integrator=integrator,
            steps=steps,
            seed=seed,
            out=out,
            max_iterations=max_iterations,
            on=on,
            **options,
        )
