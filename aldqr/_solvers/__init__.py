"""Exact minimisation of the check loss: plain functions from arrays to dataclasses."""
