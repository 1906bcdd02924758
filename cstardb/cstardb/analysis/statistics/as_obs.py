"""Hands results out as `pyerrors.Obs`, and takes such observables back for an error analysis."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn

import numpy as np
from pyerrors import Obs, cov_Obs

from cstardb.analysis.statistics.gamma import ErrorAnalysis, Tail
from cstardb.analysis.statistics.quantity import Chains, Grid, Quantity, Values, common_grid, linear, onto
from cstardb.errors import CstardbError
from cstardb.records.results import Estimate

# A set that is much smaller than the largest would leave too few points of a common grid.
_SMALLEST_SHARE_ON_GRID = 1 / 20
_LEAST_SHARE_OF_NEIGHBOURS = 0.1
_MOST_EMPTY_POINTS = 10**6
_WIDEST_SPAN = 10**7
_RESULTS_OF_GAMMA_METHOD = (
    *("S", "tau_exp", "N_sigma", "e_dvalue", "e_ddvalue", "e_tauint", "e_dtauint"),
    *("e_windowsize", "e_rho", "e_drho", "e_n_tauint", "e_n_dtauint"),
)


class _TooWide(Obs):  # type: ignore[misc]  # pyerrors has no types.
    """pyerrors fills an array with every number from the first configuration to the last, if they are uneven."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise CstardbError(
            f"pyerrors cannot calculate with this result: its uneven configuration numbers span more than the limit "
            f"of {_WIDEST_SPAN:,}. Use a formula or `cstardb.estimate`, or leave out the far ones with `configs`"
        )

    gamma_method = gm = __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __abs__ = sqrt = log = exp = reweight = _refuse
    sin = cos = tan = sinh = cosh = tanh = arcsin = arccos = arctan = arcsinh = arccosh = arctanh = _refuse


class Handout:
    """Puts results on one grid, so that pyerrors finds the right error of what a user makes of them."""

    def __init__(self, quantities: Iterable[Quantity]) -> None:
        sets: dict[str, dict[Chains, None]] = defaultdict(dict)
        for quantity in quantities:
            for chains in quantity.shares:
                sets[chains.simulation][chains] = None
        self._grids: dict[Chains, Grid] = {}
        for own in sets.values():
            large = [chains for chains in own if len(chains) >= _SMALLEST_SHARE_ON_GRID * max(map(len, own))]
            self._grids |= dict.fromkeys(large, common_grid(large))

    def obs(self, quantity: Quantity, errors: ErrorAnalysis | None = None) -> Obs:
        """It shows the errors as if `gamma_method` had found them."""
        parts = [onto(self._grid(own), own) for own in quantity.by_simulation().values()]
        obs = _as_obs(quantity.value, parts, quantity.systematic)
        _show(errors or ErrorAnalysis(quantity), obs, quantity.systematic)
        return obs

    def estimate(self, quantity: Quantity, errors: ErrorAnalysis) -> Estimate:
        history, is_known = errors.dominant, not quantity.frozen
        return Estimate(
            float(quantity.value),
            errors.quoted_error,
            history.tau_int if is_known else None,
            history.tau_int_error if is_known else None,
            sum(own.n for own in errors.histories),
            self.obs(quantity, errors),
            systematic_error=errors.systematic_error if quantity.systematic else None,
            tau_exp=history.tau_exp or None,
        )

    def _grid(self, parts: Mapping[Chains, Values]) -> Grid:
        return self._grids[next(iter(parts))] if parts.keys() <= self._grids.keys() else common_grid(parts)


def estimate(function: Callable[..., Obs], *observables: Obs, tau_exp: float | None = None) -> Estimate:
    """The value and the error of `function(*observables)`, by the error analysis of `analyse`.

    Use it in place of `gamma_method` if the observables come from different analyses and were measured
    on different configurations, or if the replicas are short or have holes. Give it results of cstardb or
    arithmetic on them, and not the results of pyerrors' fits. Only the former tell it of a slow mode.
    """
    if not observables or not all(isinstance(obs, Obs) and obs.mc_names for obs in observables):
        raise CstardbError("estimate needs a function, and then the Monte Carlo observables that it takes")
    values = [obs.value for obs in observables]
    variables = np.atleast_1d(cov_Obs(values, np.eye(len(values)), "inputs"))
    if not isinstance(outcome := function(*variables), Obs) or outcome.names != ["inputs"]:
        raise CstardbError("the function must give one Obs, and use no observables but its arguments")
    quantity = linear(outcome.value, outcome.covobs["inputs"].grad.ravel(), map(_as_quantity, observables))
    modes = tuple(mode for obs in observables for mode in getattr(obs, "slow_modes", ()))
    tail = Tail(modes=modes) if tau_exp is None else Tail(tau_exp)
    return Handout([quantity]).estimate(quantity, ErrorAnalysis(quantity, tail))


def error_by_pyerrors(chains: Chains, shares: Values) -> float:
    """What `gamma_method` gives on the true configuration numbers, or else on consecutive ones."""
    obs, gaps = _as_obs(0.0, [(chains, shares)], {}), chains.gaps
    if (
        isinstance(obs, _TooWide)
        or any(np.diff(own).min() % gaps.min() for own in chains.numbers.values())
        or np.mean(gaps == gaps.min()) < _LEAST_SHARE_OF_NEIGHBOURS
        or gaps.sum() // gaps.min() > len(chains) + _MOST_EMPTY_POINTS
    ):
        obs = Obs([obs.deltas[name] for name in obs.names], obs.names)
    obs.gamma_method(S=2.0, tau_exp=0.0)
    return float(obs.dvalue)


def _as_obs(value: float, parts: Iterable[tuple[Chains, Values]], systematic: Mapping[str, float]) -> Obs:
    """pyerrors reads "ensemble|replica". Equal names let it carry correlations between results."""
    samples, numbers = {}, list[Any]()
    for chains, shares in parts:
        for replica, own in chains.by_replica(len(shares) * shares).items():
            samples[f"{chains.simulation}|{replica}" if replica else chains.simulation] = own
        numbers += chains.numbers.values()
    is_too_wide = any(own[-1] - own[0] > _WIDEST_SPAN and np.ptp(np.diff(own)) for own in numbers)
    obs = (_TooWide if is_too_wide else Obs)(
        [own - own.mean() for own in samples.values()],
        list(samples),
        idl=[own.tolist() for own in numbers],
        means=[value + own.mean() for own in samples.values()],
    )
    obs._value = value
    for source, shift in systematic.items():
        obs.names.append(source)
        obs.covobs.update(cov_Obs(0.0, 1.0, source, grad=[shift]).covobs)
    return obs


def _show(errors: ErrorAnalysis, obs: Obs, systematic: Mapping[str, float]) -> None:
    for name in _RESULTS_OF_GAMMA_METHOD:
        merged: dict[str, Any] = {}
        for history in errors.histories:
            merged |= getattr(history.analysed, name)
        setattr(obs, name, merged)
    obs.e_dvalue |= {source: abs(shift) for source, shift in systematic.items()}
    obs.e_ddvalue |= dict.fromkeys(systematic, 0.0)
    obs._dvalue = math.nan if errors.quoted_error is None else errors.error
    obs.slow_modes = [history.mode for history in errors.histories if history.mode]
    obs.ddvalue = math.hypot(*(x.error * x.analysed.ddvalue for x in errors.histories)) / (errors.error or 1)


def _as_quantity(obs: Obs) -> Quantity:
    shares = {}
    for simulation in obs.mc_names:
        names = obs.e_content[simulation]
        chains = Chains(simulation, {name.partition("|")[2]: obs.idl[name] for name in names})
        samples = np.concatenate([obs.deltas[name] + obs.r_values[name] for name in names])
        shares[chains] = (samples - samples.mean()) / len(samples)
    systematic: dict[str, float] = {}
    for source, external in obs.covobs.items():
        variances, directions = np.linalg.eigh(external.cov)
        shifts = external.grad.ravel() @ directions * np.sqrt(variances.clip(0))
        systematic |= {source + f" {n}" * (len(shifts) > 1): float(x) for n, x in enumerate(shifts, 1)}
    return Quantity(obs.value, shares, systematic, frozen={id(obs): 1.0} if math.isnan(obs.dvalue) else {})
