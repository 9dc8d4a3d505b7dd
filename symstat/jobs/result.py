"""A released import path. The code is in `symstat.results`."""

from symstat.results.folder import ARRAYS, FORMAT_VERSION, REPORT, SUMMARY, Result, StoredResult, Table

__all__ = ["ARRAYS", "FORMAT_VERSION", "REPORT", "SUMMARY", "Result", "StoredResult", "Table"]
