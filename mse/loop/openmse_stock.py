"""What a procedure for openMSE is told of a simulated stock: its biology, years and indices."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Array

from mse.model_sets.resolving import WeightedModel
from mse.procedures.baseline import index_series
from mse.procedures.external import OpenMSE
from mse.procedures.procedure import Procedure
from mse.runtime.kernel import from_shapes
from mse.runtime.mapping import call_each
from operating_models.age_structured.life_history import Growth
from operating_models.age_structured.model import AgeStructured
from operating_models.bridged import Bridged
from operating_models.stock import OperatingModel
from operating_models.tracing import traced


def acquainted(procedure: Procedure, stocks: Mapping[str, Sequence[WeightedModel]]) -> Procedure:
    """The procedure with those filled in. A rule that serves several stocks is told of none."""

    def of_stock(own: Procedure, stock: str) -> Procedure:
        if not isinstance(own.rule, OpenMSE):
            return own
        models = [dataclasses.replace(x, model=_unbridged(x.model)) for x in stocks[stock]]
        indices, years, ages = from_shapes(_axes, traced(models[0].model), np.array(0))
        slots = _usual_biology(models) | {"LHYear": years[-1]}
        slots |= {"MaxAge": ages[-1]} if ages else {}
        return dataclasses.replace(own, rule=own.rule.for_stock(slots, indices))

    if procedure.stocks:
        own = {stock: of_stock(each, stock) for stock, each in procedure.stocks.items()}
        procedure = dataclasses.replace(procedure, stocks=own)
    others = [stock for stock in stocks if stock not in procedure.stocks]
    return of_stock(procedure, others[0]) if len(others) == 1 else procedure


def _unbridged(model: OperatingModel) -> OperatingModel:
    """In openMSE the history ends with the assessment, and any later data are in the projection."""
    return _unbridged(model.model) if isinstance(model, Bridged) else model


def _axes(model: OperatingModel, seed: np.ndarray) -> tuple[tuple[str, ...], range, range]:
    seen = model.history(jax.random.key(seed)).observations
    n_ages = 0 if seen.m is None else seen.m.shape[-1]
    return tuple(index_series(seen)[0]), seen.years, range(seen.first_age, seen.first_age + n_ages)


def _usual_biology(models: Sequence[WeightedModel]) -> dict[str, float]:
    """The models' weighted medians, so that no replicate reveals its own true values."""
    each = []
    for (_, _, model), biology in zip(
        models, call_each(_nominal, [(each.model,) for each in models]), strict=True
    ):
        slots = _life_history(model.central()) if isinstance(model, AgeStructured) else {}
        if "survival" in biology:
            slots["Mort"] = -np.log(biology["survival"])
        if "steepness" in biology:
            slots["steep"] = biology["steepness"]
        each.append(slots)
    weights = [each.weight for each in models]

    def median(name: str) -> float:
        values = [float(slots[name]) for slots in each]
        return float(f"{np.quantile(values, 0.5, weights=weights, method='inverted_cdf'):.6g}")

    return {name: median(name) for name in each[0] if all(name in slots for slots in each)}


def _nominal(model: OperatingModel) -> dict[str, Array]:
    return model.nominal_biology()


def _life_history(model: AgeStructured) -> dict[str, float]:
    growth, mature = model.growth, model.maturity
    l50, l95 = growth.length(np.array([mature.a50, mature.a50 + mature.width])).tolist()
    curve = dict(zip(("vbLinf", "vbK", "vbt0"), _bertalanffy(growth, model.max_age), strict=True))
    weight = {"wla": growth.weight_a, "wlb": growth.weight_b}
    return curve | weight | {"L50": l50, "L95": l95, "sigmaR": model.sigma_r}


def _bertalanffy(growth: Growth, max_age: int) -> list[float]:
    """Any other curve is given as the nearest of von Bertalanffy's, by least squares."""
    stated = [growth.l_inf, growth.k, growth.t0]
    if growth.shape == 1:
        return stated
    from scipy.optimize import least_squares  # slow to import

    ages = np.linspace(0.5, max_age, 50)
    lengths = np.asarray(growth.length(ages))
    return least_squares(
        lambda x: -x[0] * np.expm1(x[1] * (x[2] - ages)) - lengths, stated
    ).x.tolist()
