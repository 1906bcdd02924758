"""The page for queries, with the guard and the time limit of `cstardb sql`."""

import re
from urllib.parse import urlencode

from sqlalchemy import inspect

from cstardb.errors import CstardbError
from cstardb.storage.readonly_sql import run_query
from cstardb.web.page import Cell, Page, Table
from cstardb.web.site import Visit

# The server's login may be a superuser, and the visitor anyone.
_SECRETS = re.compile(
    r"pg_(authid|shadow|user_mapping|subscription|hba_file|statistic|stats|stat_activity|largeobject)", re.I
)


def require_no_secrets(query: str) -> str:
    if found := _SECRETS.search(query):
        raise CstardbError(f"{found[0]} may hold passwords, so these pages do not show it")
    return query


def page(visit: Visit) -> Page:
    if not (query := visit.query.get("query", "").strip()):
        names = sorted(
            name for name in inspect(visit.session.connection()).get_view_names() if name.startswith("v_")
        )
        links = {name: urlencode({"query": f"SELECT * FROM {name} LIMIT 100"}) for name in names}
        views = ({"view": Cell(name, link=f"sql?{link}")} for name, link in links.items())
        return Page("SQL", [Table.of("views", "The stable views", views)], form="query")
    try:
        rows = run_query(visit.site.database, require_no_secrets(query))
    except CstardbError as error:
        return Page("SQL", [], warnings=[str(error)], form="query", status=400)
    return Page("SQL", [Table.of("rows", "", rows, if_empty="No rows.")], form="query")
