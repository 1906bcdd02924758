"""The kinds of job that cstardb computes itself."""

from cstardb.jobs.kind import Kinds
from cstardb.kinds import flow, generate, mesons, program, reweight, sign, spectrum

KINDS = Kinds(generate.KIND, sign.KIND, reweight.KIND, spectrum.KIND, flow.KIND, mesons.KIND, program.KIND)
