"""Turns requests into pages. Nothing here writes, or reads a file that a request or the catalogue names."""

import logging
import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any
from urllib.parse import urlencode, urlsplit

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route

from cstardb.errors import CstardbError
from cstardb.report.templates import environment
from cstardb.web import configuration, ensemble, overview, pictures, records, sql
from cstardb.web.page import Cell, Page, Table
from cstardb.web.site import NotFound, Site, Visit
from cstardb.web.token import PARAMETER, Token

ROWS_ON_A_PAGE = 50

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src 'self' data:; form-action 'self'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "private, no-cache",
}
_TEMPLATES = environment("web")
_TEMPLATES.tests |= {"cell": lambda x: isinstance(x, Cell), "table": lambda x: isinstance(x, Table)}


def _style_sheet(_: Visit) -> Response:
    return Response(_TEMPLATES.get_template("site.css").render(), media_type="text/css")


def _unknown(_: Visit, rest: str) -> Page:
    raise NotFound("there is no such page")


_VIEWS: dict[str, Callable[..., Page | Response | bytes | str]] = {
    "/": overview.ensembles,
    "/ensembles": overview.by_name,
    "/ensembles/{key:int}": ensemble.page,
    "/ensembles/{key:int}/{name}.png": pictures.of_ensemble,
    "/ensembles/{key:int}/configurations/{number:int}": configuration.page,
    "/ensembles/{key:int}/configurations/{number:int}/{name}-{flavour:int}.png": pictures.of_scan,
    "/jobs": records.jobs,
    "/jobs/{key:int}": records.job,
    "/analyses": records.analyses,
    "/analyses/{key:int}": records.analysis,
    "/log": records.log,
    "/sql": sql.page,
    "/site.css": _style_sheet,
    "/{rest:path}": _unknown,
}
"""A view gives a page, a PNG image, or a place to go to instead."""


def application(site: Site, host_names: Collection[str], token: Token | None) -> Starlette:
    def answer(view: Callable[..., Any], request: Request) -> Response:
        # Otherwise any web site could point a name of its own at this machine, and read the catalogue.
        if _host_of(request) not in {name.lower().strip("[]") for name in host_names}:
            response: Response = PlainTextResponse(
                "This server is not known by that name; see --allow-host.", 400
            )
        elif token and not token.is_in(request):
            response = PlainTextResponse("Open the URL with ?token=… that `cstardb serve` has printed.", 403)
        else:
            response = _respond(site, view, request)
            if token:
                token.hand_over(request, response)
        response.headers.update(_HEADERS)
        return response

    return Starlette(
        routes=[Route(path, partial(answer, view), methods=["GET"]) for path, view in _VIEWS.items()]
    )


def _host_of(request: Request) -> str | None:
    given = request.headers.get("host", "")
    try:
        return None if set(given) & set("@/\\?#") else urlsplit(f"//{given}").hostname
    except ValueError:
        return None


def _respond(site: Site, view: Callable[..., Any], request: Request) -> Response:
    try:
        if not "".join("".join(x for _, x in request.query_params.multi_items()).split()).isprintable():
            raise CstardbError("the URL holds characters that are not text")
        with site.reading() as session:
            outcome = view(Visit(site, session, request.query_params), **request.path_params)
            if isinstance(outcome, Page):
                return _rendered(site, outcome, request)
    except (NotFound, CstardbError) as error:
        title, status = ("Not found", 404) if isinstance(error, NotFound) else ("Refused", 400)
        return _rendered(site, Page(title, [], warnings=[str(error)], status=status), request)
    except Exception as error:
        logging.getLogger("cstardb").error(
            f"error: {request.url.path}: unexpected {type(error).__name__}: {error}"
        )
        return _rendered(
            site, Page("Failed", [], warnings=["the terminal of the server says why"], status=500), request
        )
    if isinstance(outcome, bytes):
        return Response(outcome, media_type="image/png")
    return outcome if isinstance(outcome, Response) else RedirectResponse(outcome)


def _rendered(site: Site, page: Page, request: Request) -> Response:
    query, tables = request.query_params, page.tables
    if (wanted := query.get("format", "html")) == "html":
        # Links are relative, so that a proxy may put the site below any path.
        root = "../" * (request.scope["path"].count("/") - 1) or "./"
        context = {"page": page, "root": root, "query": query, "catalogue": site.database.name}
        helpers = {"sheet": partial(_sheet, query), "link": partial(_link, query)}
        return HTMLResponse(_TEMPLATES.get_template("site.html").render(context | helpers), page.status)
    if page.status != 200:
        return JSONResponse({"error": " ".join(page.warnings)}, page.status)
    key = query.get("table")
    if wanted not in ("json", "csv") or key not in (None, *tables) or not tables:
        raise CstardbError(
            f"the formats are html, json and csv, and the tables of this page: {', '.join(tables)}"
        )
    if wanted == "json":
        return JSONResponse(
            tables[key].as_data() if key else {name: x.as_data() for name, x in tables.items()}
        )
    table = tables[key or next(iter(tables))]
    saved_as = {"Content-Disposition": f'attachment; filename="{table.key}.csv"'}
    return Response(table.as_csv(), media_type="text/csv", headers=saved_as)


def _sheet(query: Any, table: Table) -> dict[str, Any]:
    """The rows of a table that the URL asks for. A page beyond the last is the last."""
    given, last = query.get(f"{table.key}_page", ""), max(1, math.ceil(table.count / ROWS_ON_A_PAGE))
    number = min(max(int(given), 1), last) if given.isdecimal() and len(given) < 10 else 1
    rows = table.rows(slice((number - 1) * ROWS_ON_A_PAGE, number * ROWS_ON_A_PAGE))
    names = [name for name in rows[0] if name not in table.hidden] if rows else []
    filled = [name for name in names if any(_is_filled(row[name]) for row in rows)]
    return {"number": number, "last": last, "rows": rows, "columns": names if table.key == "rows" else filled}


def _is_filled(value: Any) -> bool:
    return (value.value if isinstance(value, Cell) else value) not in (None, "", [], ())


def _link(query: Any, **changes: object) -> str:
    kept = ((name, x) for name, x in query.multi_items() if name not in (*changes, PARAMETER))
    return "?" + urlencode([*kept, *changes.items()])
