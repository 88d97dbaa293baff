"""Formulas to matrices. Start at `reader`; `formula` applies one to new cases."""
