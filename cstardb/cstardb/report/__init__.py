"""The collaboration's tables and figures, from the catalogue."""
