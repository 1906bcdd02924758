"""cstardb archive …"""

from cstardb_cli.options import command_group

app = command_group("Carry ensembles from one catalogue to another.")
