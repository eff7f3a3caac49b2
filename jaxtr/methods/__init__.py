"""Presets: each is a few lines that combine the parts in `jaxtr.parts`."""

from jaxtr.methods._auto import auto
from jaxtr.methods._esmaeili_kimiaei import atrn, atrs, ttr
from jaxtr.methods._gauss_newton import gauss_newton, gauss_newton_cg, gauss_newton_sparse
from jaxtr.methods._kimiaei_esmaeili_rahpeymaii import nmtra, nmtrn, nmtrz
from jaxtr.methods._liu_ma import bls, nntr, ntr, utr
from jaxtr.methods._ours import bfgs, lbfgs, newton, newton_banded, newton_cg
from jaxtr.methods._saeidian_arzani import ainart, fatra, ftrb, trfbb

__all__ = [
    "ainart",
    "atrn",
    "atrs",
    "auto",
    "bfgs",
    "bls",
    "fatra",
    "ftrb",
    "gauss_newton",
    "gauss_newton_cg",
    "gauss_newton_sparse",
    "lbfgs",
    "newton",
    "newton_banded",
    "newton_cg",
    "nmtra",
    "nmtrn",
    "nmtrz",
    "nntr",
    "ntr",
    "trfbb",
    "ttr",
    "utr",
]
