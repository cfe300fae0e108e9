"""A pickle names a function or a method by its module, so a module keeps its former names."""

import sys

_MOVED = {
    "_about": "_platform",
    "_checkpoint": "_storage.checkpoint",
    "_cholesky": "_factors.cholesky",
    "_compiled": "_api",
    "_covariance": "_filters.forms",
    "_filter": "_filters.forms",
    "_packing": "_factors.packing",
    "_series": "_statespace",
    "_series.estimates": "_statespace.results",
    "_series.recursive": "_recursive.lstsq",
    "_series.statespace": "_statespace.statespace",
    "_sri": "_filters.forms",
    "_stored": "_storage.stored",
    "_threads": "_platform",
}


def alias_moved_modules() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"sqrtfilt.{old}"] = sys.modules[f"sqrtfilt.{new}"]
