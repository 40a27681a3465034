"""What a report says of a stock, as arrays. Its morphs, such as the sexes, become the parts."""

import numpy as np

from mse.truths.imported.assessment import Assessment, Reported
from mse.truths.stock_synthesis.report import RERUN, Report, Table
from operating_models.age_structured.equilibrium import Recruitment
from operating_models.age_structured.schedules import Schedules
from operating_models.equations.recruitment import Curve
from operating_models.errors import InputError
from operating_models.observations import Fleet, Unit

THOUSANDS = 1e3  # the report's unit of numbers
NO_MORTALITY = 1e-8  # of fish that have yet to settle; Baranov's equation divides by Z
CURRENT_YEARS = 5  # an index with no value in this many last years has been discontinued
INDEX_UNITS: dict[int, Unit] = {0: "numbers", 1: "tonnes"}
PUBLISHED = {
    "ssb0": ("SSB_Virgin",),
    "ssb_msy": ("SSB_MSY",),
    "msy": ("Dead_Catch_MSY", "TotYield_MSY"),
}


class Reading:
    """One report's years, fleets, schedules and estimates, with all that had to be simplified."""

    def __init__(self, report: Report) -> None:
        self.report = report
        self.simplifications: list[str] = []
        first, last = (int(report.setting(name)[0]) for name in ("Start_year", "End_year"))
        self.years = range(first, last + 1)
        self.durations = np.array(report.setting("Season_Durations"))
        if abs(self.durations.sum() - 1) > 1e-3:
            raise InputError(
                f"{report.path} counts {self.durations.sum():g} of a year as one year. Only "
                "models whose seasons add up to a calendar year can be imported."
            )
        self.durations /= self.durations.sum()
        self.ages = [str(age) for age in range(int(report.setting("Max_age")[0]) + 1)]
        self.n_morphs = len(report.table("MORPH_INDEXING", "Index", "Sex"))

        numbers = report.table("NUMBERS_AT_AGE", "Beg/Mid", "Morph")
        start, middle = numbers.where("Beg/Mid", "B"), numbers.where("Beg/Mid", "M")
        areas = sorted(set(numbers.text("Area")))
        self._by_area = {area: self._by_year(middle.where("Area", area)) for area in areas}
        self._virgin = start.where("Era", "VIRG")
        series = report.table("TIME_SERIES", "Era", "SpawnBio").where("Era", "TIME")
        self._read_fleets(series)
        self._read_recruitment()
        self.schedules = self._schedules()
        by_area = [self._by_year(start.where("Area", area))[0, 0] for area in areas]
        self.numbers = np.sum(by_area, 0) * THOUSANDS
        self.numbers[:, 0] = self.recruits[0] * self.schedules.shares

    def assessment(self) -> Assessment:
        """What the replay needs."""
        virgin = self.report.table("TIME_SERIES", "Era", "SpawnBio").where("Era", "VIRG")
        ssb0 = virgin.where("SpawnBio", *set(virgin.text("SpawnBio")) - {"_"}).numbers("SpawnBio")
        return Assessment(
            program="Stock Synthesis",
            version=self.report.version,
            path=self.report.path,
            years=self.years,
            fleets=tuple(self.fleets),
            schedules=self.schedules,
            recruitment=Recruitment(
                self.r0, float(ssb0.sum()), self.steepness, self.sigma_r, self.rho_r, self.curve
            ),
            numbers=self.numbers,
            recruits=self.recruits,
            f=self.f,
            ssb=self.ssb,
            catch=self.catch,
            reported={name: Reported(value) for name, value in self.published().items()},
            index=self.index,
            simplifications=tuple(self.simplifications),
        )

    def published(self) -> dict[str, float]:
        """The report's own reference points, where it has them."""
        table = self.report.table("DERIVED_QUANTITIES", "Label", "Value")
        rows = {name: table.where("Label", *labels) for name, labels in PUBLISHED.items()}
        values = {name: float(row.numbers("Value")[0]) for name, row in rows.items() if len(row)}
        return {name: value for name, value in values.items() if value > 0}

    def _read_fleets(self, series: Table) -> None:
        table = self.report.table("DEFINITIONS", "fleet_type", "survey_units")
        names, kinds = table.text("Fleet_name"), table.integers("fleet_type")
        if (kinds == 4).any():
            raise InputError(f"{self.report.path} has a predator fleet, which cannot be imported.")
        if any(column.startswith("Hrate:") for column in series.header):
            raise InputError(
                f"{self.report.path} uses Pope's harvest rates. Run it with F_Method 2, 3 or 4."
            )
        self.fleets: list[Fleet] = []
        self._fleet_areas: dict[int, str] = {}
        f, catch, index, left_out = [], [], [], []
        units = table.integers("survey_units")
        for number, (name, area) in enumerate(zip(names, table.text("area"), strict=True), 1):
            fishes, values = kinds[number - 1] <= 2, self._index(number)
            current = np.isfinite(values[-CURRENT_YEARS:]).any() and np.isfinite(values).sum() > 2
            unit = INDEX_UNITS.get(units[number - 1]) if current else None
            if unit is None and np.isfinite(values).any():
                left_out.append(name)
            if fishes or unit:
                self.fleets.append(Fleet(name, "tonnes" if fishes else None, unit))
                self._fleet_areas[number] = area
                index.append(values if unit else np.full_like(values, np.nan))
                f.append(self._by_season(series, f"F:_{number}" if fishes else None))
                catch.append(self._by_season(series, f"dead(B):_{number}" if fishes else None))
                if fishes and not np.allclose(
                    catch[-1], self._by_season(series, f"retain(B):_{number}"), rtol=1e-3
                ):
                    self.simplifications.append(f"Dead discards of {name} count as its catch")
        self.f = np.stack(f, -1) * self.durations[None, :, None]
        self.catch, self.index = np.stack(catch, -1), np.stack(index, -1)
        if not self.f.any():
            raise InputError(f"{self.report.path} has no fishing, so no fleets can be managed.")
        if left_out:
            self.simplifications.append(
                "Indices that have stopped, have under 3 years, or do not measure numbers or "
                f"biomass are left out: {', '.join(left_out)}"
            )

    def _index(self, fleet: int) -> np.ndarray:
        """Each year's geometric mean of the values that the assessment used."""
        values = np.full(len(self.years), np.nan)
        if self.report.has("INDEX_2"):
            rows = self.report.table("INDEX_2", "Obs", "Use").where("Fleet", fleet).where("Use", 1)
            years, observed = rows.integers("Yr"), rows.numbers("Obs")
            for year in set(years) & set(self.years) if (observed > 0).all() else ():
                values[year - self.years[0]] = np.exp(np.log(observed[years == year]).mean())
        return values

    def _read_recruitment(self) -> None:
        table = self.report.table("PARAMETERS", "Label", "Value")
        labels = [label for label in table.text("Label") if label.startswith("SR_")]
        values = dict(
            zip(labels, table.where("Label", *labels).numbers("Value").tolist(), strict=True)
        )
        if not {"SR_LN(R0)", "SR_sigmaR"} <= values.keys():
            raise InputError(f"{table.place} has no SR_LN(R0) or no SR_sigmaR. {RERUN}")
        self.r0 = float(np.exp(values["SR_LN(R0)"])) * THOUSANDS
        self.sigma_r, self.rho_r = values["SR_sigmaR"], values.get("SR_autocorr", 0.0)
        self.curve: Curve = "beverton_holt"
        name = labels[1]
        if name in ("SR_BH_steep", "SR_BH_flat_steep"):
            self.steepness = values[name]
        elif name == "SR_SCAA_null":
            self.steepness = 1.0
        elif name == "SR_Ricker_beta":  # the log of the compensation ratio
            self.curve, self.steepness = "ricker", float(1 / (1 + 4 * np.exp(-values[name])))
        else:
            raise InputError(
                f"{self.report.path} has a stock-recruit curve with the parameter {name}. Only "
                "Beverton-Holt, Ricker and constant recruitment can be imported."
            )
        if name == "SR_BH_flat_steep":
            self.simplifications.append("Recruitment keeps rising above unfished SSB")
        if values.get("SR_regime") or any("_BLK" in label or "_ENV" in label for label in labels):
            self.simplifications.append("Future recruits follow the base curve, with no regime")
        series = self.report.table("SPAWN_RECRUIT", "pred_recr", "Yr").where("Yr", *self.years)
        if len(series) != len(self.years):
            raise InputError(f"{series.place} lacks some years. {RERUN}")
        self.ssb = series.numbers("SpawnBio")
        self.recruits = series.numbers("pred_recr") * THOUSANDS

    def _schedules(self) -> Schedules:
        young = np.zeros((len(self.durations), self.n_morphs))
        cells = (self._virgin.integers("Seas") - 1, self._virgin.integers("Morph") - 1)
        np.add.at(young, cells, self._virgin.numbers("0"))
        if not young.any(0).all():
            raise InputError(
                f"{self.report.path} has fish that settle after age 0, which cannot be imported."
            )
        # Fish that settle late are there from the start, but weightless and out of harm's way.
        settled = np.ones((1, *young.shape, len(self.ages)), bool)
        settled[0, :, :, 0] = young > 0
        m = np.where(settled, self._mortality(), NO_MORTALITY)
        weight = self._by_year(self.report.table("MEAN_BODY_WT(Begin)", "Morph", "Seas")) * settled

        at_age = self.report.table("AGE_SELEX", "Factor", "Morph")
        factors = {name: at_age.where("Factor", name) for name in ("Asel2", "bodywt", "F", "Fdead")}
        everywhere = np.sum(list(self._by_area.values()), 0)
        selectivity, catch_weight = [], []
        for fleet, area in self._fleet_areas.items():
            rows = {name: table.where("Fleet", fleet) for name, table in factors.items()}
            selected = self._by_year(rows["Asel2"]) * settled
            if len(rows["Fdead"]):
                selected *= _ratio(self._by_year(rows["Fdead"]), self._by_year(rows["F"]))
            selectivity.append(selected * _ratio(self._by_area[area], everywhere))
            catch_weight.append(self._by_year(rows["bodywt"]))
        if len(self._by_area) > 1:
            self.simplifications.append(
                "Areas are pooled: a fleet meets the share of each age that was in its area, "
                "and the last year's shares hold from then on"
            )
        arrays = {
            "m": m,
            "weight": weight,
            "fecundity": self._fecundity(at_age.where("Factor", "Fecund"), m),
            "selectivity": np.stack(selectivity, 2),
            "catch_weight": np.stack(catch_weight, 2),
        }
        arrays = {name: _one_year_if_steady(values) for name, values in arrays.items()}
        if varying := [name.replace("_", " ") for name, a in arrays.items() if len(a) > 1]:
            self.simplifications.append(f"The last year's values hold for: {', '.join(varying)}")
        shares = young.max(0) / young.max(0).sum()
        return Schedules(**arrays, shares=shares, durations=self.durations)

    def _mortality(self) -> np.ndarray:
        table = self.report.table("Natural_Mortality", "Seas", "Bio_Pattern")
        if "Yr" in table.header:
            return self._by_year(table)
        self.simplifications.append("M is the last year's throughout: this version gives no other")
        table = self.report.table("Biology_at_age_in_endyr", "Morph", "int_Age")
        m = np.full((1, len(self.durations), self.n_morphs, len(self.ages)), NO_MORTALITY)
        cells = (table.integers("Seas") - 1, table.integers("Morph") - 1, table.integers("int_Age"))
        m[0][cells] = np.maximum(table.numbers("M"), NO_MORTALITY)
        return m

    def _fecundity(self, rows: Table, m: np.ndarray) -> np.ndarray:
        """Spawning output per fish alive on 1 January. Males have no rows."""
        fecundity = self._by_year(rows, sparse=True).max(1)
        fecundity[..., 0] = 0
        season = int(self.report.setting("Spawn_seas")[0]) - 1
        starts = np.cumsum(self.durations) - self.durations
        time = max((self.report.setting("Spawn_month")[0] - 1) / 12, starts[season])
        if time > 0:
            self.simplifications.append("SSB ignores the fishing between 1 January and spawning")
        if self.report.setting("Fecundity")[0] != 1:
            self.simplifications.append("SSB is in the report's unit of eggs, not in tonnes")
        before = np.clip(time - starts, 0, self.durations)[None, :, None, None]
        return fecundity * np.exp(-(m * before).sum(1))

    def _by_year(self, table: Table, sparse: bool = False) -> np.ndarray:
        """By year, season, morph and age. With `sparse`, a cell that has no row is 0."""
        table = table.where("Yr", *self.years)
        shape = (len(self.years), len(self.durations), self.n_morphs)
        cells = [table.integers(name) for name in ("Yr", "Seas", "Morph")]
        year, season, morph = cells[0] - self.years[0], cells[1] - 1, cells[2] - 1
        needed = len(self.years) if sparse else np.prod(shape)
        found = set(year) if sparse else set(zip(year, season, morph, strict=True))
        inside = (season >= 0) & (season < shape[1]) & (morph >= 0) & (morph < shape[2])
        if len(found) < needed or not inside.all():
            raise InputError(f"{table.place} lacks a year, a season or a morph. {RERUN}")
        values = np.zeros((*shape, len(self.ages)))
        values[year, season, morph] = table.block(self.ages)
        return values

    def _by_season(self, series: Table, column: str | None) -> np.ndarray:
        """A column of the time series by year and season, added over areas."""
        values = np.zeros((len(self.years), len(self.durations)))
        if len(series) != values.size * len(self._by_area):
            raise InputError(f"{series.place} lacks a year, a season or an area. {RERUN}")
        if column:
            kept = series.where(column, *set(series.text(column)) - {"_"})  # "_": another area's
            cells = (kept.integers("Yr") - self.years[0], kept.integers("Seas") - 1)
            np.add.at(values, cells, kept.numbers(column))
        return values


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.ones_like(part), where=whole > 0)


def _one_year_if_steady(values: np.ndarray) -> np.ndarray:
    """The report has six digits, so a change in the last of them is none."""
    return values[-1:] if np.allclose(values, values[-1:], rtol=2e-5, atol=1e-12) else values
