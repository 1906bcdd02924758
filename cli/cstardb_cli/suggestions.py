"""Makes a suggested command use the same catalogue as the one that suggests it."""

import re
import shlex

# In backticks, or after a colon at the end of a line.
_SUGGESTION = re.compile(r"(?m)(?<=`)cstardb [a-z][^`\n]*(?=`)|(?:(?<=run: )|(?<=with: ))cstardb [a-z].*$")

given_db: list[str] = []
"""What --db was given, if it was."""


def with_db(command: str) -> str:
    if not given_db or " --db" in command:
        return command
    from cstardb.storage.urls import without_any_password

    return f"{command} --db {shlex.quote(without_any_password(given_db[-1]))}"


def completed(message: str) -> str:
    return _SUGGESTION.sub(lambda match: with_db(match[0]), message)
