"""Numbers, tables, figures and pages for people."""
