"""The names that mean something to an analysis. Reading them loads no numerical library."""

import re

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
"""The observables that cstardb works out itself. An imported column of the same name takes the place of one."""

_OF_WEIGHT = r"[-_.(\[|]*(?:abs[-_.(]*)?(?:w|weights?)[_)\]|]*"
_LN_W = re.compile(rf"(?:ln|log|log_?e){_OF_WEIGHT}")
_ANY_LOGARITHM = re.compile(rf"(?:[-−]|minus|neg)?_?(?:ln|lg|log_?(?:e|2|10)?){_OF_WEIGHT}")


def is_ln_w(name: str) -> bool:
    """Whether a column's name is a spelling of ln |W|, such as lnw, log_weight or ln(w)."""
    return bool(_LN_W.fullmatch(name))


def means_weight(name: str) -> bool:
    """Whether it names the weight or any logarithm of it."""
    return name == "weight" or bool(_ANY_LOGARITHM.fullmatch(name))
