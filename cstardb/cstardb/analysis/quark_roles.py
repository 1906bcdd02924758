"""Which flavour serves as which quark of a meson."""

from collections.abc import Sequence

from cstardb.storage.models import Flavour


def roles(flavours: Sequence[Flavour]) -> dict[str, Flavour]:
    """The flavours that serve as u, d, s and c.

    One with such a name serves as that quark, and its multiplicity goes on in the order u, d, s: so `d` twice is
    d and s. The others take the quarks that are left and fit their charge, the lightest first.
    """
    found = {flavour.name: flavour for flavour in flavours if flavour.name in ("u", "d", "s", "c")}
    charges = {flavour.operator.qhat for flavour in flavours}
    # By the simulated κ, so that a target has the roles of its parent.
    for flavour in sorted(flavours, key=lambda x: -(x.simulated or x).kappa):
        if is_named := found.get(flavour.name) is flavour:
            places = "udsc".partition(flavour.name)[2].rstrip("c")
        else:
            places = _quarks_of_charge(flavour.operator.qhat, min(charges), max(charges))
        for quark in [q for q in places if q not in found][: flavour.multiplicity - is_named]:
            found[quark] = flavour
    return found


def _quarks_of_charge(qhat: int, lowest: int, highest: int) -> str:
    """u and c have the higher charge, unless the charges are those of nature with the opposite sign."""
    up, down = (lowest, highest) if lowest == -2 * highest else (highest, lowest)
    return "".join(quark for quark in "udsc" if qhat == (up if quark in "uc" else down))
