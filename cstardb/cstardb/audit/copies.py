"""The copies of configurations, as `config list` shows them."""

from collections import defaultdict
from collections.abc import Sequence

from sqlalchemy.orm import Session

from cstardb.ensembles.locations import copies_among
from cstardb.ensembles.selection import Selected
from cstardb.records.ensembles import ConfigurationInfo, CopyInfo


def describe_configurations(session: Session, chosen: Sequence[Selected]) -> list[ConfigurationInfo]:
    copies = defaultdict(list)
    for x in copies_among(session, chosen):
        copies[x.configuration.configuration_id].append(CopyInfo(x.path, x.site, x.confirmed_at, x.fault))
    return [ConfigurationInfo(*c[2:], tuple(copies[c.configuration_id])) for c in chosen]
