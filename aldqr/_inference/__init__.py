"""Covariances and intervals: plain functions from arrays to dataclasses."""
