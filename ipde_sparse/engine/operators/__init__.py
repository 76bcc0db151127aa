"""Matrices with weights ≥ 0: sparse rows, convolutions applied by FFT, and the M-matrix check."""

from ._blocks import by_blocks, csr, row_pointers
from ._check import Found, Scan, Violation, Violations, check_m_matrix, explain, split_operator, whole_rows
from ._convolution import Convolution, Spectra
from ._generator import Generator, Products
from ._links import Links
from ._operator import Operator, Term, scale_rows
from ._products import add_product, summarise
from ._resampled import Resampled

__all__ = [
    "Convolution",
    "Found",
    "Generator",
    "Links",
    "Operator",
    "Products",
    "Resampled",
    "Scan",
    "Spectra",
    "Term",
    "Violation",
    "Violations",
    "add_product",
    "by_blocks",
    "check_m_matrix",
    "csr",
    "explain",
    "row_pointers",
    "scale_rows",
    "split_operator",
    "summarise",
    "whole_rows",
]
