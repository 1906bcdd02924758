"""`import correlators`: reads correlators in many layouts, and stores one row for each configuration and source."""
