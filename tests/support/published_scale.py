"""Correlators like those of the RC* paper, from the maker beside the reference data, and ways to store them."""

import importlib.util
from pathlib import Path

import h5py
import numpy as np


def load_maker(reference, extent=64):
    """A copy of its own, since the time extent is a global of the module."""
    spec = importlib.util.spec_from_file_location("maker", reference.parent / "tools" / "synthetic.py")
    spec.loader.exec_module(maker := importlib.util.module_from_spec(spec))
    maker.T, maker.TIME = extent, np.arange(extent)
    return maker


def add_large_ensemble(catalogue, name="large", extent=64):
    """N_f = 1+2+1 without U(1), so that no mass has a finite-volume shift."""
    flavours = "".join(
        f'[[flavour]]\nname = "{flavour}"\nkappa = {kappa}\nmultiplicity = {count}\ncsw_su3 = 2.0\n'
        for flavour, kappa, count in (("u", 0.1355, 1), ("d", 0.1350, 2), ("c", 0.128, 1))
    )
    Path("large.toml").write_text(
        f'name = "{name}"\nsize = [{extent}, 32, 32, 32]\ncstar = 3\n[su3]\nbeta = 3.24\n{flavours}'
    )
    catalogue.add_ensemble("large.toml")


def import_columns(catalogue, numbers, name="large", replicas=None, **columns):
    columns = {"config": numbers} | ({} if replicas is None else {"replica": replicas}) | columns
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    Path("columns.csv").write_text("\n".join(",".join(map(str, row)) for row in [columns, *rows]))
    catalogue.import_table(name, "columns.csv")


def import_correlator(catalogue, correlator, values, numbers=None, name="large", symmetry="even", **options):
    with h5py.File("correlator.h5", "w") as file:
        file["correlator"] = values
        file["configs"] = np.arange(1, len(values) + 1) if numbers is None else np.asarray(numbers)
    catalogue.import_correlators(
        name, "correlator.h5", correlator, symmetry=symmetry, dataset="correlator", **options
    )
