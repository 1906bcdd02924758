"""Made-up flows, correlators and weights whose true results are known."""

from itertools import combinations_with_replacement

import numpy as np
from scipy.signal import lfilter
from sqlalchemy import insert

from cstardb.analysis import physics
from cstardb.storage import models
from cstardb.storage.bulk_rows import insert_rows
from cstardb_compute.schema.physics import Lattice, bare_mass
from support.ensembles import RATIONAL, add_ensemble, flavour, rows_of

LATTICE = Lattice((32, 8, 8, 8), 3)
KAPPAS = {"u": 0.135, "d": 0.134, "c": 0.129}
T0, ALPHA_R = 1.23, 0.04
MASSES = {("u", "d"): 0.27, ("d", "d"): 0.285, ("u", "c"): 1.26, ("d", "c"): 1.28}
TIMES = np.round(0.2 * np.arange(9), 12)
W0 = np.sqrt(T0 * (np.sqrt(0.49 + 2.4) - 0.7) / 1.2)


def ar1(length, a, seed):
    """Variance 1, and the autocorrelation a^t."""
    noise = np.random.default_rng(seed).normal(size=length + 500)
    return lfilter([np.sqrt(1 - a * a)], [1, -a], noise)[500:]


def masses_at(kappas):
    """The squares of the light masses and the heavy masses are linear in the bare masses, and so are the φ's."""
    shift = {name: bare_mass(kappas.get(name, kappa)) - bare_mass(kappa) for name, kappa in KAPPAS.items()}
    return {
        (a, b): mass + 0.7 * (shift[a] + shift[b])
        if b == "c"
        else np.sqrt(mass**2 + 1.5 * (shift[a] + shift[b]))
        for (a, b), mass in MASSES.items()
    }


def pcac_mass(pair):
    return MASSES[pair] ** 2 / 4


def true_phis(masses):
    ud, dd, uc, dc = masses.values()
    return {
        "phi1": 8 * T0 * (2 * ud**2 + dd**2),
        "phi2": 8 * T0 * (dd**2 - ud**2) / ALPHA_R,
        "phi3": np.sqrt(8 * T0) * (2 * dc + uc),
    }


class Synthetic:
    """All data depend on one slow variable x. The weight exp(0.3·x) moves its mean to 0.3, where they are true."""

    def __init__(self, catalogue, name, seed=0, count=200, noise=1.0, pairs=MASSES, channels=("P",)):
        self.pairs, self.channels = pairs, channels
        self.catalogue, self.name, self.seed, self.count, self.noise = catalogue, name, seed, count, noise
        quarks = {"u": (4, 1), "d": (-2, 2), "c": (4, 1)}
        text = "".join(
            flavour(f, KAPPAS[f], qhat, multiplicity, RATIONAL) for f, (qhat, multiplicity) in quarks.items()
        )
        add_ensemble(catalogue, name, text, size=LATTICE.size)
        self.x = self._history(0)
        with rows_of(catalogue, name) as rows:
            rows.configurations(range(1, count + 1), 0.5 + 0.01 * self.x)
        self._fill(name, {})

    def add_target(self, name, **kappas):
        self.catalogue.add_target(self.name, name, kappa=kappas)
        self._fill(name, kappas)

    def add_flows(self, times=TIMES, step=0.02, chosen=slice(None), charge=None):
        scale = 1 + 0.03 * self.noise * (0.6 * (self.x - 0.3) + 0.8 * self._history(1))
        t = np.maximum(times, 1e-3)
        su3 = np.outer(scale, 0.3 * (0.7 * t / T0 + 0.3 * (t / T0) ** 2) / t**2)
        u1 = np.outer(
            1 + 0.02 * self.noise * self._history(2),
            [ALPHA_R * physics.coupling_normalisation(LATTICE, x) / x**2 for x in t],
        )
        charge = 2 * self._history(3) if charge is None else charge
        with rows_of(self.catalogue, self.name) as rows:
            for group, table in (("su3", su3), ("u1", u1)):
                shared = {
                    "gauge_group": group,
                    "step": step,
                    "every": round(times[1] / step),
                    "t_max": times[-1],
                }
                ids = rows.add(
                    models.Flow, [shared | {"configuration_id": c.id} for c in rows.existing()[chosen]]
                )
                points = [
                    {"flow_id": flow_id, "t": time, "e_clover": e, "e_plaquette": e, "charge": q}
                    for flow_id, row, q in zip(
                        ids, table[chosen].tolist(), charge[chosen].tolist(), strict=True
                    )
                    for time, e in zip(times.tolist(), row, strict=True)
                ]
                rows.session.execute(insert(models.FlowPoint), points)
        return self

    def _history(self, *key):
        return ar1(self.count, 0.5, (self.seed, *key))

    def _fill(self, name, kappas):
        """Only the rows that this ensemble or target does not share."""
        moved = set(kappas or KAPPAS)
        with rows_of(self.catalogue, name) as rows:
            configurations = rows.existing()
            for f in moved:
                rows.signs(configurations, f, np.where((self._history(4) < -1.5) & (f == "u"), -1, 1))
                for term in rows.flavour(f).terms:
                    rows.factors(
                        configurations,
                        f,
                        term.name,
                        0.3 * self.x * (f == "d" and term.name == "rat"),
                        error=0,
                    )
            for pair in combinations_with_replacement(KAPPAS, 2):
                if pair in self.pairs and moved & set(pair):
                    self._add_correlator(rows, configurations, pair, masses_at(kappas)[pair])

    def _add_correlator(self, rows, configurations, pair, mass):
        first, second = map(rows.flavour, pair)
        mass = physics.mass_in_box(mass, ALPHA_R * ((first.operator.qhat - second.operator.qhat) / 6) ** 2, 8)
        t = np.arange(32)
        exact = sum(a * (np.exp(-m * t) + np.exp(-m * (32 - t))) for a, m in ((1, mass), (0.5, mass + 0.9)))
        # Neighbouring times and all mesons fluctuate together, as in real data.
        walk = np.cumsum([self._history(5, time) for time in range(17)], axis=0)[np.minimum(t, 32 - t)].T
        own = np.random.default_rng((self.seed, ord(pair[0]), ord(pair[1]))).normal(size=walk.shape)
        table = exact * (
            1 + self.noise * (0.03 * walk + 0.01 * own + 0.01 * np.outer(self.x - 0.3, np.minimum(t, 32 - t)))
        )
        shared = {
            "first_flavour_id": first.id,
            "second_flavour_id": second.id,
            "dressing": "coulomb",
            "sources": 1,
        }
        # Its central derivative is −2·m·P, for a PCAC mass m that is known.
        axial = -sum(
            2 * pcac_mass(pair) * a / np.sinh(m) * (np.exp(-m * (32 - t)) - np.exp(-m * t))
            for a, m in ((1, mass), (0.5, mass + 0.9))
        )
        for channel in self.channels:
            own = table if channel == "P" else table / exact * axial
            ids = rows.add(
                models.Correlator,
                [shared | {"channel": channel, "configuration_id": c.id} for c in configurations],
            )
            points = (
                (i, time, x) for i, row in zip(ids, own.tolist(), strict=True) for time, x in enumerate(row)
            )
            insert_rows(rows.session, models.CorrelatorPoint, "correlator_id t value", points)
