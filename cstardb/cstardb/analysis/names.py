"""The names that mean something to an analysis. Reading them loads no numerical library."""

import re

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.storage.activities import standing_undos
from cstardb.storage.models import Activity, Ensemble, Result
from cstardb.storage.models.views import current_measurement
from cstardb.text.value_checks import column_name

QUARKS = {"m_pi": "ud", "m_kpm": "us", "m_k0": "ds", "m_d0": "uc", "m_dpm": "dc", "m_ds": "sc"}
SPLITTINGS = {"dm_k": ("m_k0", "m_kpm"), "dm_d": ("m_dpm", "m_d0")}

BUILT_IN: frozenset[str] = frozenset(
    {
        *("plaquette_su3", "plaquette_u1", "sign", "charge", "charge_squared"),
        *("t0", "w0", "a_fm", "l_fm", "alpha_r", "photon_mev", "m_pi_l"),
        *(meson + ending for meson in QUARKS for ending in ("", "_box", "_mev")),
        *(splitting + ending for splitting in SPLITTINGS for ending in ("", "_mev")),
        *(f"m_pcac_{quarks}" for quarks in QUARKS.values()),
        *("phi0", "phi1", "phi2", "phi3"),
    }
)
"""What cstardb works out itself. Stored values of such a name serve only where it has no data, or on request."""

_OF_WEIGHT = r"[-_.(\[|]*(?:abs[-_.(]*)?(?:w|weights?)[_)\]|]*"
_LOGARITHM = r"(?:[-−]|minus|neg)?_?(?:ln|lg|log_?(?:e|2|10)?)"
_LN_W = re.compile(rf"(?:ln|log|log_?e){_OF_WEIGHT}")
_ANY_LOGARITHM = re.compile(rf"{_LOGARITHM}{_OF_WEIGHT}")

# Wilson loops such as wl, w11, w_1x1 and w(1,2), and the scale w0, are none of these.
_PART = r"all|tot|total|full|abs|rat|rhmc|r?tm[0-9]?(?:_eo)?|eo|mass|qed|light|strange|charm|ud|(?<!w)[udscl]"
_FACTOR = "|".join(
    [
        rf"w(?!0$)(?:[-_.(\[]*(?:[0-9]|{_PART}))?[)\]]*",
        r"w\[[0-9]+\]",
        r"rw(?:[fts]|fac.*|ms.*|r?tm.*|rat.*|gt)?(?:[^a-z].*)?",
        r"(?:.*[^a-z])?(?:(?:re?[-_]?)?weights?|re[-_]?weight(?:ing)?(?:factors?)?|rwfs?|wgt|wt)(?:[^a-z].*)?",
    ]
)
_LIKE_A_WEIGHT = re.compile(rf"(?:{_LOGARITHM}|abs)?[-_.(\[|]*(?:{_FACTOR})[)|]*")


def is_ln_w(name: str) -> bool:
    """Whether a column's name is a spelling of ln |W|, such as lnw, log_weight or ln(w)."""
    return bool(_LN_W.fullmatch(name))


def means_weight(name: str) -> bool:
    """Whether it names the weight or any logarithm of it."""
    return name == "weight" or bool(_ANY_LOGARITHM.fullmatch(name))


def looks_like_weight(name: str) -> bool:
    """Whether people use it for the weight or for one of its factors, as they do w, w[0], rwf and rwtm2_eo."""
    return means_weight(name) or bool(_LIKE_A_WEIGHT.fullmatch(name))


def replaced_on_request(session: Session, ensemble: Ensemble) -> set[str]:
    """The built-in names with a current value whose table or recipe was told to replace them."""
    view, undone, names = current_measurement.c, standing_undos(session), set()
    query = select(view.name, Result.activity_id).join_from(current_measurement, Result, Result.id == view.id)
    query = query.where(view.ensemble_id == ensemble.id, view.name.in_(BUILT_IN))
    for name, activity_id in session.execute(query.distinct()).all():
        entry = session.get_one(Activity, activity_id)
        options = entry.parameters.get("allowed", entry.parameters)
        if entry.uuid not in undone and name in map(column_name, options.get("replace", ())):
            names.add(name)
    return names
