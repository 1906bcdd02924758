"""What openQCD 1.6 and 2.x, openQ*D and openQCD-FASTSUM read from their inputs and write to their logs."""

import re

from cstardb.physics import ANYTHING, QUARKS

FACTORS, FLOW, CORRELATORS = "factors", "flow", "correlators"
"""What a section changes if it belongs to a measurement."""

# For each section, without its number: what an unknown key in it may change, and the known keys.
_OF_OPENQCD = {
    "Lattice parameters": (ANYTHING, "beta c0 c1 kappa csw isw"),
    "Boundary conditions": (ANYTHING, "type phi phi' cG cG' cF cF' theta"),
    "Dirac operator": (QUARKS, "kappa mu csw isw"),
    "HMC parameters": (QUARKS, "actions npf mu nlv tau gamma eps iacc"),
    "SMD parameters": (QUARKS, "actions npf mu nlv gamma eps iacc"),
    "Action": (QUARKS, "action ipf im0 imu irat isp"),
    "Rational": (QUARKS, "degree range"),
    "Reweighting factor": (FACTORS, "rwfact im0 nsrc mu irp np isp"),
    "Wilson flow": (FLOW, "integrator eps nstep ntot dnms tm"),
    "Source fields": (CORRELATORS, "x0 nsrc"),
}
_ADDED_BY_OPENQXD = {
    "Boundary conditions": (ANYTHING, "cstar su3phi su3phi' u1phi u1phi' SFtype"),
    "SU(3) action": (ANYTHING, "beta c0 c1 cG cG' SFtype"),
    "U(1) action": (ANYTHING, "type alpha invqel lambda c0 c1 cG cG' SFtype"),
    "Field parameters": (ANYTHING, "gauge nfl"),
    "Gauge group": (ANYTHING, "gauge"),
    "Quark action": (QUARKS, "nfl"),
    "Flavour": (QUARKS, "kappa mu qhat su3csw u1csw cF cF' theta"),
    "Dirac operator": (QUARKS, "qhat su3csw u1csw cF cF' theta"),
    "HMC parameters": (QUARKS, "facc"),
    "Action": (QUARKS, "ifl"),
    "Rational": (QUARKS, "power mu delta A nu x"),
    "Reweighting factor": (FACTORS, "ifl"),
    "Correlators": (CORRELATORS, "nfl"),
    "Dressing factor": (CORRELATORS, "type"),
}
# Files, schedules, integrators and solvers. No key in them changes what is simulated or measured.
_HARMLESS_SECTION = re.compile(
    r"Run name|(Log |Log and data )?[dD]irector(y|ies)|Random number generator|Lattice sizes"
    r"|(Initial |Input |Output )?[cC]onfigurations?|Propagators|Observable(s| fields| parameters)"
    r"|MD trajectories|Update cycles|Trajectory length|MD integrator|Level|Force|Solver|Power method"
    r"|SAP\b.*|Deflation\b.*|.* changed"
)
_HARMLESS_LINE = re.compile(
    r"-+$|Simulation of (QCD|QCD\+QED|QED)( with Wilson quarks)?$|(Measurement|Computation|Spectral range) of "
    r"|New run, |Program (build date|git SHA|user CFLAGS)|The (machine|local disks|generated configurations) "
    r"|Old .* deleted$|Configurations? |\d+x\d+x\d+x\d+ (MPI )?process grid|\d+ OpenMP thread|Physical lattice "
    r"|SF boundary conditions on the quark fields|Number of quark non-degenerate flavours|Dressing factor: "
    r"|U\(1\) Fourier acceleration is|Wilson flow observables are not"
    r"|Online measurement of Wilson flow|(Input|Output) configuration storage|Block size = |Parallel I/O param"
    r"|Total memory used|[\w ]+= +[\d.]+%$"
)
_PHYSICS_WORD = re.compile(
    r"simulation of|smear|stout|anisotrop|twisted|clover|tadpole|improve|chemical|magnetic|electric|isospin"
    r"|boundar|topolog|theta|action|coupling|quark|fermion|adjoint|representation|SU\(\d+\)|U\(1\)",
    re.IGNORECASE,
)


def effect_of(section: str, key: str, is_openqxd: bool) -> str | None:
    """What this key may change. None if the reader knows it, or if it cannot matter."""
    title, name = section.rstrip("0123456789").strip(), key.partition("[")[0]
    if _HARMLESS_SECTION.fullmatch(title):
        return None
    tables = (_OF_OPENQCD, _ADDED_BY_OPENQXD) if is_openqxd else (_OF_OPENQCD,)
    known = [table[title] for table in tables if title in table]
    if any(name in keys.split() for _, keys in known):
        return None
    return known[0][0] if known else ANYTHING


def is_harmless_line(line: str) -> bool:
    """For the lines of a log's header that state no parameter."""
    return bool(_HARMLESS_LINE.match(line))


def speaks_of_physics(line: str) -> bool:
    return bool(_PHYSICS_WORD.search(line))
