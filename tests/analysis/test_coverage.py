"""Do the errors cover the truth at the published scale? docs/contributing/validation.md gives the outcome.

Each case runs its trials through imports and `analyse`, with the parameters of `VARIANTS` in turn.
"""

import shutil
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pytest

from cstardb import Catalogue
from support.published_scale import add_large_ensemble, import_columns, import_correlator, load_maker

pytestmark = [pytest.mark.validation, pytest.mark.timeout(1800)]

TRIALS, COUNT = 300, 2000
NUMBERS = np.arange(1, COUNT + 1)


class Trial(NamedTuple):
    deviation: float
    error: float
    is_warned: bool
    late_error: float | None = None
    p_value: float | None = None


@pytest.fixture
def fresh(sqlite_template):
    """Opens a new catalogue with 2,000 configurations of positive sign, in so many replicas."""

    @cache
    def template(extent, replicas):
        with Catalogue(file := shutil.copy(sqlite_template, f"{extent}-{replicas}.sqlite")) as catalogue:
            add_large_ensemble(catalogue, extent=extent)
            import_columns(catalogue, **places(replicas), sign_u=[1] * COUNT, sign_c=[1] * COUNT)
        return file

    return lambda extent=64, replicas=1: Catalogue(shutil.copy(template(extent, replicas), "trial.sqlite"))


def places(replicas):
    chain, numbers = np.divmod(NUMBERS - 1, COUNT // replicas)
    return {"numbers": numbers + 1, "replicas": [f"r{n + 1}" for n in chain]}


def outcome(catalogue, observable, truth, **options):
    analysis = catalogue.analyse("large", observable, **options)
    (found,) = analysis.estimates.values()
    return Trial(
        found.value - truth, found.error, bool(analysis.warnings), p_value=found.fit and found.fit["p_value"]
    )


def strides(fresh, maker, rng, stride, offset, tau):
    """A scale on every configuration, and a correlator on some."""
    with fresh() as catalogue:
        import_columns(catalogue, NUMBERS, scale=1 + 0.1 * maker().history(rng, COUNT, tau))
        values = maker().three_states(0.109, first=0, second=0) * (1 + maker().noise(rng, COUNT, tau))
        import_correlator(catalogue, "X", values[offset::stride], NUMBERS[offset::stride])
        return outcome(catalogue, "scale * mass(X, 12, 32)", 0.109)


def mass(fresh, maker, rng, extent, states, **noise):
    with fresh(extent) as catalogue:
        own = maker(extent)
        import_correlator(catalogue, "X", own.three_states(*states) * (1 + own.noise(rng, COUNT, **noise)))
        late = catalogue.analyse("large", f"late = mass(X, {3 * extent // 8}, {extent // 2})").estimates[
            "late"
        ]
        return outcome(catalogue, "mass(X)", states[0])._replace(late_error=late.error)


def splitting(fresh, maker, rng, masses, own_noise, amplitudes):
    with fresh() as catalogue:
        common = maker().noise(rng, COUNT)
        for name, flavours, m, first in zip(("kp", "k0"), ("u,s", "d,s"), masses, amplitudes, strict=True):
            values = maker().three_states(m, first=first) * (
                1 + common + own_noise * maker().noise(rng, COUNT)
            )
            import_correlator(catalogue, name, values, flavours=flavours)
        return outcome(catalogue, "dm_k", masses[1] - masses[0])


def short_replicas(fresh, maker, rng, replicas, tau):
    with fresh(replicas=replicas) as catalogue:
        values = maker().history(rng, (COUNT // replicas, replicas), tau).T.ravel()
        import_columns(catalogue, **places(replicas), x=values)
        return outcome(catalogue, "x", 0)


def slow_mode(fresh, maker, rng, share, slow, fast):
    with fresh() as catalogue:
        q = maker().history(rng, COUNT, slow)
        import_columns(
            catalogue, NUMBERS, q=q, x=share**0.5 * q + (1 - share) ** 0.5 * maker().history(rng, COUNT, fast)
        )
        return outcome(catalogue, "x", 0)


def slow_mass(fresh, maker, rng, mass, slow, fast):
    """The mass moves a little with q."""
    with fresh() as catalogue:
        q, t = maker().history(rng, COUNT, slow), np.minimum(np.arange(64), 64 - np.arange(64))
        import_columns(catalogue, NUMBERS, q=q)
        noise = maker().noise(rng, COUNT, fast) + 0.003 * np.outer(q, t)
        import_correlator(catalogue, "X", maker().three_states(mass, first=0, second=0) * (1 + noise))
        return outcome(catalogue, "m = 2 * mass(X, 10, 32)", 2 * mass)


def weights(fresh, maker, rng, width, sign):
    """The weight exp(width·z) moves the mean of z to the width."""
    with fresh() as catalogue:
        z, y = maker().history(rng, (COUNT, 2), 3).T
        signs = np.where(rng.random(COUNT) < (1 + sign) / 2, 1, -1)
        import_columns(catalogue, NUMBERS, weight=signs * np.exp(width * z), x=0.6 * z + 0.8 * y)
        return outcome(catalogue, "x", 0.6 * width)


def true_cosh(fresh, maker, rng, mass, tau, first):
    with fresh() as catalogue:
        values = maker().three_states(mass, first=0, second=0) * (1 + maker().noise(rng, COUNT, tau))
        import_correlator(catalogue, "X", values)
        return outcome(catalogue, f"mass(X, {first}, 32)", mass)


def holes(fresh, maker, rng, share, tau):
    with fresh() as catalogue:
        kept = rng.random(COUNT) > share
        import_columns(catalogue, NUMBERS[kept], x=maker().history(rng, COUNT, tau)[kept])
        return outcome(catalogue, "x", 0)


HEAVY = {"gauge": 0.008, "source": 0.02, "growth": 0.06}
SLOW = [(0.05, 30, 1), (0.1, 40, 2), (0.05, 25, 0.5)]
VARIANTS = {
    "strides": (strides, [(2, 1, 10), (4, 3, 10), (3, 0, 6)]),
    "pion": (mass, [(64, (0.109,)), (64, (0.15, 0.35, 0.8, 4)), (96, (0.075, 0.2, 1.5, 8))]),
    "d_meson": (
        partial(mass, **HEAVY),
        [(64, (0.52, 0.18, 1, 4)), (64, (0.6, 0.25, 0.7, 3)), (48, (0.7, 0.3, -0.4, 2))],
    ),
    "kaons": (
        splitting,
        [
            ((0.1015, 0.1096), 0.2, (1.5, 1.5)),
            ((0.14, 0.143), 0.1, (1.0, 1.1)),
            ((0.12, 0.13), 0.3, (2, 1.8)),
        ],
    ),
    "short-replicas": (short_replicas, [(20, 10), (40, 8), (8, 5)]),
    "slow-mode": (slow_mode, SLOW),
    "uncoupled-slow-mode": (slow_mode, [(0, 30, 1), (0, 40, 2), (0, 25, 0.5)]),
    "mild-weights": (weights, [(0.5, 1), (0.8, 0.9), (0.3, 0.5)]),
    "wide-weights": (weights, [(1.5, 1), (1.3, 1), (2, 0.9)]),
    "small-sign": (weights, [(0, 0.05), (0.3, 0.03), (0, 0.08)]),
    "true-cosh": (true_cosh, [(0.109, 3, 10), (0.2, 8, 16), (0.08, 1, 4)]),
    "holes": (holes, [(0.25, 10), (0.5, 5), (0.1, 3)]),
    "slow-mass": (slow_mass, [(0.109, 35, 1), (0.2, 25, 2), (0.15, 40, 1)]),
}
TO_BE_WARNED_OF = ("wide-weights", "small-sign")


@pytest.mark.parametrize("case", VARIANTS)
def test_errors_cover_the_truth_or_are_warned_of(fresh, reference, case):
    (run, variants), maker = VARIANTS[case], cache(partial(load_maker, reference))
    seed = list(VARIANTS).index(case)
    trials = [run(fresh, maker, np.random.default_rng((seed, n)), *variants[n % 3]) for n in range(TRIALS)]
    # Each variant has a unit of its own, so that all count alike.
    deviations, errors, warned, late, p_values = np.array(trials, float).T.reshape(5, -1, 3)
    units, pulls = errors.mean(axis=0), deviations / errors
    ratio, covered = 1 / np.sqrt(np.mean((deviations / units) ** 2)), np.mean(np.abs(pulls) < 1)
    print(
        f"{case}: quoted/exact {ratio:.2f}, mean pull {pulls.mean():+.2f}, within 1σ {covered:.0%}, warned "
        f"{warned.mean():.0%}, error/late {(units / late.mean(axis=0)).round(2)}, p < 0.1 {np.mean(p_values < 0.1):.0%}"
    )
    if case in TO_BE_WARNED_OF:
        assert warned.mean() >= 0.9
        return
    assert 0.9 < ratio < 1.15
    assert abs(pulls.mean()) < 0.3
    assert 0.62 <= covered <= 0.8
    assert warned.mean() < 0.1
    if case in ("pion", "d_meson"):
        assert (units <= 1.2 * late.mean(axis=0)).all()
    if case == "true-cosh":
        assert np.mean(p_values < 0.1) == pytest.approx(0.1, abs=0.04)
