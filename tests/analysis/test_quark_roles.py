"""Which flavour serves as which quark."""

import pytest

from cstardb.analysis.quark_roles import roles
from cstardb.storage.models import DiracOperator, Flavour


@pytest.mark.parametrize(
    ("flavours", "expected"),
    [
        ([("x", -2, 2, 0.134), ("y", 4, 1, 0.128), ("z", 4, 1, 0.135)], "zxxy"),
        ([("x", 2, 2, 0.134), ("y", -4, 1, 0.135)], "yxx-"),
        ([("x", -2, 1, 0.132), ("y", -2, 1, 0.134), ("z", 4, 1, 0.133), ("n", 0, 1, 0.136)], "zyx-"),
        ([("x", 0, 1, 0.133), ("y", 0, 2, 0.136)], "yyx-"),
        ([("x", 0, 3, 0.134), ("y", 0, 1, 0.128)], "xxxy"),
        ([("x", 4, 1, 0.128), ("d", -2, 2, 0.134), ("u", 4, 1, 0.135)], "uddx"),
    ],
)
def test_flavours_without_a_quarks_name_go_by_charge_and_mass(flavours, expected):
    found = roles(
        [
            Flavour(name=name, operator=DiracOperator(qhat=qhat), multiplicity=multiplicity, kappa=kappa)
            for name, qhat, multiplicity, kappa in flavours
        ]
    )
    assert "".join(found[quark].name if quark in found else "-" for quark in "udsc") == expected


@pytest.mark.parametrize(
    ("flavours", "served"),
    [
        ("u:1 d:2 c:1", "u d d c"),
        ("u:3 c:1", "u u u c"),
        ("l:3 c:1", "l l l c"),
        ("ud:2 s:1", "ud ud s -"),
        ("up:1 ds:2 charm:1", "up ds ds charm"),
        ("u:1 d:1", "u d - -"),
    ],
)
def test_a_multiplicity_goes_on_to_the_next_quarks(flavours, served):
    neutral = {"operator": DiracOperator(qhat=0), "kappa": 0.13}
    found = roles([Flavour(name=x[:-2], multiplicity=int(x[-1]), **neutral) for x in flavours.split()])
    assert " ".join(found[quark].name if quark in found else "-" for quark in "udsc") == served
