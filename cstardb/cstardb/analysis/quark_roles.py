"""Which flavour serves as which quark of a meson."""

from collections.abc import Sequence

from cstardb.storage.models import Flavour


def roles(flavours: Sequence[Flavour]) -> dict[str, Flavour]:
    """The flavours that serve as u, d, s and c.

    One with such a name serves as that quark. Any other name stands for the next quarks not yet named,
    and a multiplicity goes on in the order u, d, s: so `d` twice is d and s, and `light` thrice is all three.
    """
    found = {flavour.name: flavour for flavour in flavours if flavour.name in ("u", "d", "s", "c")}
    for flavour in flavours:
        is_named = flavour.name in found and found[flavour.name] is flavour
        open_places = "udsc".partition(flavour.name)[2].rstrip("c") if is_named else "udsc"
        for quark in [q for q in open_places if q not in found][: flavour.multiplicity - is_named]:
            found[quark] = flavour
    return found
