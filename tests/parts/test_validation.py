"""Hyperparameters out of range are refused by name."""

import dataclasses
import re

import jax
import numpy as np
import pytest

from jaxtr import methods, parts

REQUIRED = {"eta": 0.5, "eta0": 0.5, "base": parts.Monotone()}


def example(kind):
    names = [f.name for f in dataclasses.fields(kind) if f.default is dataclasses.MISSING]
    return kind(**{name: REQUIRED[name] for name in names})


PUBLIC = [getattr(parts, name) for name in parts.__all__]
EXAMPLES = [example(kind) for kind in PUBLIC if hasattr(kind, "validate")]
NUMBERS = [
    pytest.param(part, field.name, id=f"{type(part).__name__}.{field.name}")
    for part in EXAMPLES
    for field in dataclasses.fields(part)
    if type(getattr(part, field.name)) in (int, float)
]


@pytest.mark.parametrize(("part", "name"), NUMBERS)
def test_every_number_of_every_part_is_checked(part, name):
    part.validate()
    whole = isinstance(getattr(part, name), int)
    for bad in (
        [-1, 2.5, "3"] if whole else [np.nan, "0.5", np.array([getattr(part, name), np.nan])]
    ):
        with pytest.raises(ValueError, match=f"{type(part).__name__} needs .*{name}"):
            dataclasses.replace(part, **{name: bad}).validate()


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (parts.Smoothed(1.0), "Smoothed needs eta in [0, 1), got 1.0"),
        (parts.Average(-0.1), "Average needs eta in [0, 1), got -0.1"),
        (parts.RatioTest(0.0), "threshold in (0, 1)"),
        (parts.LBFGS(0), "an integer memory >= 1, got 0"),
        (parts.TwoBand(grow=0.9), "grow in [1, inf)"),
        (parts.ShiGuo("up"), "'newton' or 'gradient', got 'up'"),
        (parts.Bands(fair=0.9), "Bands needs fair < good, got 0.9 and 0.8"),
        (parts.Filter(tau1=0.5), "Filter needs tau1 < tau2"),
        (parts.GradientOverCurvature(poor=0.8), "poor < good"),
        (parts.StepFourBand(bands=parts.Bands(grow=0.5)), "Bands needs grow"),
        (parts.FilterSearch(filter=parts.Filter(0)), "Filter needs an integer capacity"),
        (methods.ftrb(eta0=1.0), "Averaging needs eta0"),
        (methods.atrn(window=-1), "GradientMemory needs an integer window >= 0"),
        (dataclasses.replace(methods.ttr(), patience=0), "patience >= 1"),
    ],
)
def test_the_message_names_the_bound(part, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        part.validate()


@pytest.mark.parametrize("part", EXAMPLES, ids=lambda part: type(part).__name__)
def test_traced_hyperparameters_pass_unchecked(part):
    jax.eval_shape(lambda traced: traced.validate(), part)
