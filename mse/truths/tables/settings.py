"""`om=tables`: its settings, and how each model's tables become a checked operating model."""

import dataclasses
from typing import Any

import numpy as np

from estimators.estimator import Estimator
from mse.reports.wording import listed
from mse.running.mapping import call_once
from mse.truths.resolving import Truths, WeightedModel
from mse.truths.tables import assembly, plausibility
from mse.truths.tables.assembly import Member
from mse.truths.tables.indices import Link
from mse.truths.tables.model import TabulatedModel
from mse.truths.tables.reading import Inputs, read_inputs
from operating_models.age_structured.equilibrium import Recruitment
from operating_models.age_structured.sampling import SamplingScheme
from operating_models.age_structured.sources import Catchability, Measured, Sources
from operating_models.age_structured.stock import AgeStructuredStock
from operating_models.age_structured.trials import Trials
from operating_models.equations.recruitment import Curve, Unbiased
from operating_models.errors import InputError, require_range
from operating_models.harvest import Controls

NO_LINK = Link("biomass", q=1.0, sd=0.0, rho=0.0, last_residual=np.nan, timing=None)


class Tables(Truths):
    """An age-structured operating model, or a weighted grid of them, from plain tables."""

    recruitment: Curve = "beverton_holt"
    unbiased: Unbiased = "mean"  # which average of our draws lies on the curve
    # None is the table's value. Another changes the future and the reference points only.
    steepness: float | None = None
    sigma_r: float | None = None
    rho_r: float | None = None
    max_f: float = 3.0
    # The errors of future data. An index's `cv` here is added, in variance, to its table's `sd`.
    catch: Measured = Measured()
    index: Measured = Measured()
    trials: Trials = Trials()

    def __check_init__(self) -> None:
        require_range("om.steepness", self.steepness, 0.2, 1, above=True)
        require_range("om.sigma_r", self.sigma_r, 0)
        require_range("om.rho_r", self.rho_r, -1, 1, above=True, below=True)
        require_range("om.max_f", self.max_f, 0, above=True)
        self.catch.validate("om.catch")
        self.index.validate("om.index")

    def resolve(self, name: str, estimator: Estimator | None, data: Any) -> list[WeightedModel]:
        notes: list[str] = []
        grid = read_inputs(data, notes)
        models, doubted = [], dict[str, list[str]]()
        for inputs in grid:
            try:
                model, doubts = self._model(inputs)
            except InputError as error:
                where = f"Model {inputs.name}" if inputs.name else "om=tables"
                raise InputError(f"{where}: {error}") from error
            models.append(model)
            for doubt in doubts:
                doubted.setdefault(doubt, []).append(inputs.name)
        for doubt, names in doubted.items():
            where = "the tables" if len(names) == len(grid) else listed(names)
            notes.append(f"In {where}, {doubt}.")
        remarks = (*self._remarks(grid), *notes)
        return [
            WeightedModel(
                _label(name, inputs.name),
                inputs.parameters.weight,
                dataclasses.replace(model, remarks=remarks),
            )
            for inputs, model in zip(grid, models, strict=True)
        ]

    def _model(self, inputs: Inputs) -> tuple[TabulatedModel, list[str]]:
        fleets, biology = assembly.members(inputs), inputs.biology
        stock = self._stock(inputs, fleets)
        is_given = tuple(not np.isnan(member.f) for member in fleets)
        recent = np.array([member.recent_catch for member in fleets])
        controls = Controls(None if all(is_given) else recent, np.ones(()), is_given)
        first_age = biology.ages.start
        earlier_ssb = np.append(np.full(first_age, np.nan), inputs.past["ssb"])
        earlier_ssb = earlier_ssb[earlier_ssb.size - first_age :]
        start = call_once(assembly.start, stock, biology.numbers[None], earlier_ssb, controls)
        doubts = list(plausibility.doubts(inputs, fleets, start, self.max_f))

        record = assembly.record(inputs, fleets, start.truth.catch[0])
        collected = ("catch", "index", "index_cv")
        fields = tuple(name for name in collected if getattr(record, name) is not None)
        sampling = dataclasses.replace(stock.sampling, fields=fields)
        deviate, memory = np.transpose([_last_deviate(member) for member in fleets])
        reported = {"ssb0": inputs.parameters.ssb0, **inputs.parameters.reported}
        points = {name: (float(getattr(start.points, name)), x) for name, x in reported.items()}
        model = TabulatedModel(
            dataclasses.replace(stock, recent=start.f, sampling=sampling),
            dataclasses.replace(start.state, index_deviate=deviate),
            recruits_vary=float(np.isnan(biology.numbers[0])),
            residual_memory=memory,
            observations=record,
            past=assembly.known_past(inputs, np.asarray(record.catch)),
            deviates=inputs.deviates,
            trials=self.trials,
            points=points | {"first_ssb": (float(start.truth.ssb), np.nan)},
            remarks=(),
        )
        return model, doubts

    def _stock(self, inputs: Inputs, fleets: list[Member]) -> AgeStructuredStock:
        """The dynamics, with an F of 1 for each fleet whose F is yet to be found."""
        given = inputs.parameters._replace(**self._changes())
        if self.recruitment == "ricker":
            require_range("For a Ricker curve, steepness", given.steepness, 0.2, 1, below=True)
        schedules = assembly.schedules(inputs, fleets)
        ssb_per_recruit = float(call_once(assembly.ssb_per_recruit, schedules))
        ssb0 = given.r0 * ssb_per_recruit if np.isnan(given.ssb0) else given.ssb0
        plausibility.require_consistent(inputs, ssb0, ssb_per_recruit)
        curve = given.r0, ssb0, given.steepness, given.sigma_r, given.rho_r
        f: Any = np.nan_to_num([[member.f for member in fleets]], nan=1.0)
        return AgeStructuredStock(
            schedules,
            Recruitment(*curve, self.recruitment, self.unbiased),
            self._sampling(inputs, fleets),
            recent=f,
            history_years=len(inputs.years),
            f_limit=self.max_f,
        )

    def _sampling(self, inputs: Inputs, fleets: list[Member]) -> SamplingScheme:
        links = [member.link or NO_LINK for member in fleets]
        q, sd, rho = np.transpose([(link.q, link.sd, link.rho) for link in links])
        # An index with no link has ended, which is a gap without end.
        gap = self.index.gap or (np.inf, np.inf)
        gaps: Any = np.transpose([gap if member.link else (-np.inf, np.inf) for member in fleets])
        cv: Any = np.sqrt(np.expm1(sd**2) + self.index.cv**2)
        followed: dict[str, Any] = {member.name: at for at, member in enumerate(fleets)}
        followed |= {"biomass": "biomass", "ssb": "ssb"}
        return SamplingScheme(
            tuple(member.fleet for member in fleets),
            q,
            Sources(catch=self.catch, index=dataclasses.replace(self.index, cv=cv, gap=gaps)),
            Catchability(rho=rho),
            first_year=inputs.years.start,
            first_age=inputs.biology.ages.start,
            follows=tuple(followed[link.follows] for link in links),
        )

    def _changes(self) -> dict[str, Any]:
        names = ("steepness", "sigma_r", "rho_r")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _remarks(self, grid: list[Inputs]) -> list[str]:
        remarks = [
            f"The tables' numbers at age are taken as those of 1 January {grid[0].years.stop}, the "
            "year after the last catch. Dynamic unfished SSB starts from its equilibrium then."
        ]
        if changed := self._changes():
            remarks.append(f"The assessment is not refitted for om.{', om.'.join(changed)}.")
        if changed.keys() - {"steepness"} and any(one.deviates is not None for one in grid):
            remarks.append("om.sigma_r and om.rho_r do not change the deviates that are supplied.")
        if any(map(_lacks_parents, grid)):
            remarks.append(
                "The first recruits were spawned before the projection. With no SSB for then in a "
                "past table, the first projected year's stands in."
            )
        return remarks


def _lacks_parents(inputs: Inputs) -> bool:
    years_back = inputs.biology.ages.start - int(np.isfinite(inputs.biology.numbers[0]))
    return years_back > 0 and bool(np.isnan(inputs.past["ssb"][-years_back:]).any())


def _last_deviate(member: Member) -> tuple[float, float]:
    """An index's last residual with variance 1, and its correlation with the last year's."""
    link = member.link
    if link is None or np.isnan(link.last_residual) or link.sd == 0:
        return 0.0, 0.0
    seen = np.isfinite(member.series.value) if member.series else np.ones(1, bool)
    years_since = int(np.argmax(seen[::-1]))
    # An error with mean 1 has a log whose mean is -sd^2 / 2.
    return link.last_residual / link.sd + link.sd / 2, link.rho**years_since


def _label(om: str, model: str) -> str:
    """A model goes by its own name, behind the levels of any grid that crosses the tables."""
    return f"{om}, {model}" if model and "=" in om else model or om
