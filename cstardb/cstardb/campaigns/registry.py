"""All kinds of job: the built-in ones, and the user's programs."""

from cstardb.campaigns import program
from cstardb.jobs.kind import Kinds
from cstardb.kinds.registry import KINDS as BUILT_IN

KINDS = Kinds(*BUILT_IN.values(), program.KIND)
