"""From an export to the rows that a model analyses, as the plan's ``data`` declare."""
