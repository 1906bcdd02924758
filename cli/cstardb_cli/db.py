"""cstardb db …"""

from cstardb_cli.options import command_group

app = command_group("Upgrade the catalogue, and set up the roles of a collaboration.")
