"""cstardb db …"""

from typing import Annotated

from typer import Option

import cstardb
from cstardb_cli.options import Db, Json, command_group
from cstardb_cli.output import note, print_json, print_table, warn

app = command_group("Upgrade the catalogue, and set up the roles of a collaboration.")


@app.command()
def upgrade(db: Db = None, json: Json = False) -> None:
    """Bring an older catalogue to this version's schema, whole or not at all. A SQLite file is copied first.

    Example: cstardb db upgrade
    """
    outcome = cstardb.Catalogue.upgrade(db)
    warn(outcome.repairs)
    if json:
        print_json(outcome)
    elif outcome.old_version == outcome.new_version:
        print(f"{outcome.location} is up to date, at schema version {outcome.new_version}.")
    else:
        print(
            f"Upgraded {outcome.location} from schema version {outcome.old_version} to {outcome.new_version}."
        )
        if outcome.backup:
            print(f"The backup is {outcome.backup}")


@app.command()
def roles(
    readers: Annotated[
        list[str] | None,
        Option(
            "--reader", metavar="LOGIN", help="Let this login read. Each of these options may be repeated."
        ),
    ] = None,
    contributors: Annotated[
        list[str] | None,
        Option("--contributor", metavar="LOGIN", help="Let this login also add and retract results."),
    ] = None,
    administrators: Annotated[
        list[str] | None,
        Option("--administrator", metavar="LOGIN", help="Let this login also upgrade, merge and give roles."),
    ] = None,
    remove: Annotated[
        list[str] | None, Option(metavar="LOGIN", help="Take this login's role away. Its results stay.")
    ] = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Have PostgreSQL enforce the three roles, and give them to logins. Members that are not named keep theirs.

    Example: cstardb db roles --contributor student --reader guest
    """
    with cstardb.Catalogue(db) as catalogue:
        everyone = catalogue.set_up_roles(
            readers=readers, contributors=contributors, administrators=administrators, remove=remove
        )
    _print_members(everyone, json)


@app.command()
def members(db: Db = None, json: Json = False) -> None:
    """List the logins that have a role in a PostgreSQL catalogue.

    Example: cstardb db members
    """
    with cstardb.Catalogue(db) as catalogue:
        _print_members(catalogue.members(), json)


def _print_members(everyone: list[cstardb.Member], json: bool) -> None:
    if json:
        print_json(everyone)
    elif everyone:
        print_table(("login", "role"), ((member.login, member.role) for member in everyone))
    else:
        note("The roles are set up, and have no members yet.")
