"""Reads a text file that holds one configuration. It needs no header."""

import re
from array import array
from collections.abc import Sequence

from cstardb.imports import limits
from cstardb.imports.correlators.columns import HEADING, is_known
from cstardb.imports.correlators.file_names import FileName
from cstardb.imports.correlators.series import Reading, Series
from cstardb.imports.correlators.tables import TableReader
from cstardb.imports.table.grid import COMMENT, TIME, Grid, Row, as_name, config_column
from cstardb.imports.table.lines import BLANKS, Body, Text, split, width_of
from cstardb.imports.table.text import top_lines, without_table

# A title may begin with a date or with 2pt. Any other number begins a row, so that none is lost to a typing error.
_ROW = re.compile(
    r"""[\s"]*[-+−]?(?:[.,]?\d(?!\d*(?:-?pt|-point|-\d\d-))|(?:nan|inf|infinity|na|n/a|null|none)\b)""",
    re.IGNORECASE,
)
_PLAIN_ROWS = re.compile(rb"(?:[ \t]*+[0-9]++[ \t]++[-+.0-9eE]++[ \t]*+\r?\n)++")
_MANY = "If it holds several configurations, it needs a header like `config,t,value` or `config,t0,t1,t2`"
_BY_WIDTH = {1: ["value"], 2: ["t", "value"], 3: ["t", "re", "im"]}


def read_one_configuration(text: Text, name: FileName, reading: Reading) -> list[Series]:
    header, body = _find_columns(text, reading)
    origin, where = name.origin._replace(number=(number := name.number(_MANY))), f"{text.path}, line"
    reader = TableReader(Grid(where, header, body), origin, reading)
    is_plain = reader.has_only_time_and_value and reading.decimal != "comma"
    if not (is_plain and (values := _plain_values(body, reading.extent))):
        return reader.read()
    reading.make_room(len(values), str(text.path))
    lines = range(body.first, body.first + len(values))
    return [Series(origin.replica, number, origin.source, values, where, lines, 0, True, origin.x0)]


def _plain_values(body: Body, extent: int) -> "array[float] | None":
    """The quick way for what programs write: the times in order, plain numbers, and nothing between the lines."""
    rows = body.text.data.split(b"\n", body.first - 1)[-1]
    if not _PLAIN_ROWS.fullmatch(rows) or len(words := rows.decode().split()) > 2 * extent:
        return None
    try:
        values = array("d", map(float, words[1::2]))
    except ValueError:
        return None
    is_in_range = all(values) and max(map(abs, values)) < limits.LARGEST_VALUE
    return values if is_in_range and words[::2] == list(map(str, range(len(values)))) else None


def _find_columns(text: Text, reading: Reading) -> tuple[Row, Body]:
    above: list[tuple[int, str]] = []
    for number, line in top_lines(text):
        if _ROW.match(line):
            break
        above.append((number, line))
    else:
        raise without_table(text, f"no line begins with a number, and {HEADING.absence}")
    separator = _separator(text, number, line, reading.decimal)
    cells = split(line, separator) or []
    first = Row(number, cells[: width_of(cells)])
    header = _header(text, above, separator, len(first.cells))
    if header is None and len(first.cells) not in _BY_WIDTH:
        raise text.refuse(
            number,
            f"it has {len(first.cells)} cells. A file of one configuration has the columns `t value`, `value` or "
            "`t re im`, or a header that names them. A table needs a header like `config,t,value` or `config,t0,t1,t2`",
        )
    names = header or Row(number, _implied(first, reading))
    return names, Body(text, number, separator, header or first)


def _implied(first: Row, reading: Reading) -> list[str]:
    is_pair = (
        reading.part
        and len(first.cells) == 2
        and not re.fullmatch(r"\d+([.,]0*(e\+0+)?)?", str(first.cells[0]))
    )
    return ["re", "im"] if is_pair else _BY_WIDTH[len(first.cells)]


def _separator(text: Text, number: int, line: str, decimal: str | None) -> str:
    line = line.partition("#")[0].strip()
    if ";" in line:
        return ";"
    if "," not in line:
        return BLANKS
    if re.search(r',[\s"]|[\s"],|\.', line) or line.count(",") > len(line.split()):
        return ","
    if len(line.split()) > 1 or decimal == "comma":
        return BLANKS
    # Is 1,5 one number or two? Before a decimal comma, some digits recur.
    rows = [row for _, row in text.lines(number, comments=False)]
    are_times = len({row.partition(",")[0] for row in rows}) == len(rows)
    return "," if decimal or are_times or any("." in row for row in rows) else BLANKS


def _header(text: Text, above: Sequence[tuple[int, str]], separator: str, width: int) -> Row | None:
    """The nearest line that names the columns. A remark such as `# correlator pion` does not."""
    for number, line in reversed(above):
        comment = COMMENT.match(line)
        for own in (separator, BLANKS):
            names = [as_name(cell) for cell in split(line[comment.end() :] if comment else line, own) or []]
            names = names[: width_of(names)]
            if len(names) >= width and all(map(is_known, names)):
                return Row(number, names)
            if len(names) == width and all(name[:1].isalpha() for name in names):
                has_config = config_column(names) is not None
                if has_config and not comment:
                    raise text.refuse(number, f"it names no time slices, so {HEADING.absence}")
                if not has_config and any(name in TIME for name in names):
                    return Row(number, names)
    return None
