"""The models by name: `MODELS["garch"]()` builds one.

Tune on the "tune" half only, so that the "confirm" half can tell whether a gain is general.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from benchmarks.models.catalogue import curves, geometry, latent, networks, physics, regression
from benchmarks.models.catalogue.model import Kind, Model, Objective

__all__ = ["MODELS", "Builder", "Kind", "Model"]


@dataclasses.dataclass(frozen=True)
class Builder:
    """Call it for the model. Its fields tell what the model is like without building it."""

    define: Callable[[np.random.Generator], Objective]
    kind: Kind
    half: str
    dtype: str = "float64"

    def __call__(self) -> Model:
        with jax.enable_x64(self.dtype == "float64"):
            fun, start, ideal_start, like = self.define(np.random.default_rng(0))
        return Model(
            name=self.define.__name__,
            fun=fun,
            start=lambda rng: np.asarray(start(rng), self.dtype),
            ideal_start=None if ideal_start is None else np.asarray(ideal_start, self.dtype),
            dtype=self.dtype,
            kind=self.kind,
            half=self.half,
            like=like,
        )


MODELS: dict[str, Builder] = {
    builder.define.__name__: builder
    for builder in (
        Builder(regression.raw_logit, Kind.ONE_BASIN, "tune"),
        Builder(regression.softmax, Kind.ONE_BASIN, "confirm"),
        Builder(regression.random_effects, Kind.ONE_BASIN, "confirm"),
        Builder(regression.cox_survival, Kind.ONE_BASIN, "confirm"),
        Builder(regression.ordinal_regression, Kind.ONE_BASIN, "confirm", "float32"),
        Builder(regression.bradley_terry, Kind.ONE_BASIN, "tune", "float32"),
        Builder(latent.factorisation, Kind.ONE_BASIN, "tune"),
        Builder(latent.factor_analysis, Kind.ONE_BASIN, "confirm"),
        Builder(latent.item_response, Kind.ONE_BASIN, "confirm", "float32"),
        Builder(curves.trend, Kind.ONE_BASIN, "tune"),
        Builder(curves.garch, Kind.ONE_BASIN, "tune"),
        Builder(physics.minimal_surface, Kind.ONE_BASIN, "confirm"),
        Builder(physics.pendulum, Kind.ONE_BASIN, "tune"),
        Builder(physics.lennard_jones, Kind.ONE_BASIN, "confirm"),
        Builder(geometry.transport, Kind.ONE_BASIN, "tune"),
        Builder(geometry.total_variation, Kind.ONE_BASIN, "tune", "float32"),
        Builder(latent.iris_mixture, Kind.MANY_BASINS, "tune"),
        Builder(latent.wine_mixture, Kind.MANY_BASINS, "confirm"),
        Builder(curves.three_peaks, Kind.MANY_BASINS, "tune"),
        Builder(curves.predator_prey, Kind.MANY_BASINS, "confirm"),
        Builder(curves.kernel_scales, Kind.MANY_BASINS, "confirm"),
        Builder(geometry.camera_pose, Kind.MANY_BASINS, "tune"),
        Builder(geometry.sensor_network, Kind.MANY_BASINS, "confirm", "float32"),
        Builder(physics.phase_retrieval, Kind.MANY_BASINS, "tune", "float32"),
        Builder(networks.mlp, Kind.NO_END, "tune", "float32"),
        Builder(networks.pinn, Kind.NO_END, "confirm"),
    )
}
