"""Results out: tables, saved results, terminal layout and reports."""
