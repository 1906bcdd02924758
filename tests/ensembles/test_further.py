"""The typed further parameters, and the rows that store them."""

from fractions import Fraction

import pytest

from cstardb.physics import QUARKS, Boundary, Further, RationalDefinition, Sea, Setting, Twist

ROWS = {
    "cF of flavour 1": (1.1, 1.2),
    "declared harmless: Notes": (),
    "isw": (1.0,),
    "needs reweighting": (),
    "other physics: [Notes] by = me": (),
    "other quarks: [Smearing parameters] n_smear": (2.0,),
    "su3 SFtype": (1.0,),
    "su3 cG": (0.9,),
    "su3 cG'": (0.8,),
    "su3phi'": (0.1, 0.2),
    "twisted mass of flavour 1": (0.0, 0.1, -1.0, 1.0, 0.05, 2.0),
    "twisted rational of flavour 1": (0.01, -1 / 3, 6.0, 0.05, 9.0),
    "u1phi": (0.3,),
    "unchecked settings": (),
}


def test_each_row_has_its_field():
    further = Further.of(ROWS)
    assert further.rows == ROWS
    assert (further.su3, further.u1) == (Boundary(0.9, 0.8, 1, None, (0.1, 0.2)), Boundary(angles=(0.3,)))
    twisted = RationalDefinition(Fraction(-1, 3), 6, (0.05, 9.0), twist=0.01)
    assert further.seas == {1: Sea(True, (Twist(False, 0.1, -1), Twist(True, 0.05, 2)), twisted, (1.1, 1.2))}
    assert further.settings == {Setting(QUARKS, "Smearing parameters", "n_smear", (2.0,))}
    assert (further.isw, further.needs_reweighting, further.is_unchecked, further.unread) == (
        1,
        True,
        True,
        {},
    )


@pytest.mark.parametrize(
    "row", [{"cF": (1.0,)}, {"su3phi": (0.1,)}, {"isw": ()}, {"twisted mass of flavour 0": (1.0,)}]
)
def test_a_row_that_is_not_understood_is_kept(row):
    further = Further.of(row)
    assert further.unread == further.rows == row
