"""Reports of made-up results, whose every number is known."""

import base64
import pickle
import re
import xml.etree.ElementTree as ET
from html.parser import HTMLParser

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

from mse.reports import fonts, wording
from mse.reports.page import Plot
from mse.reports.pages import page_of
from mse.reports.rendering import files_of
from mse.result import Result
from operating_models.errors import InputError

AWKWARD = "_$x^$ <b>&é太"
YEARS = np.arange(2020, 2026)
QUANTILES = {"q05": 0.6, "q25": 0.9, "q50": 1.0, "q75": 1.1, "q95": 1.5}


def fit_result(status="converged"):
    biomass = np.linspace(9e4, 4e4, YEARS.size)
    interval = {"estimate": biomass, "se": 1e3, "lower": 0.8 * biomass, "upper": 1.3 * biomass}
    series = pd.DataFrame(
        {"group": "all", "quantity": "biomass", "year": YEARS, "unit": "t"} | interval
    )
    index = pd.DataFrame(
        {"group": "all", "model": "", "source": "index", "year": YEARS, "fleet": AWKWARD}
        | {"age": np.nan, "observed": 1.2, "predicted": 1.0, "residual": np.arange(6) - 2.5}
    )
    ages = pd.concat(index.assign(source="ages", age=age) for age in (1, 2))
    estimates = series[:2].drop(columns="year")
    return Result(
        "fit",
        {
            "fits": pd.DataFrame([{"group": "all", "status": status, "nll": -3.0}]),
            "estimates": estimates.assign(quantity=["b0", "r0"], fixed=[False, True]),
            "series": series,
            "residuals": pd.concat([index, ages]),
            "reference": pd.DataFrame({"quantity": ["biomass", "sb"], "year": 2021, "value": 7e4}),
        },
        notes=[f"Fleet {AWKWARD} was read."],
        about={"estimator": "made_up", "assumptions": {"survival": 0.6}},
    )


def simtest_result():
    summary = pd.DataFrame(
        {"om": "self", "quantity": ["steepness", "rho"], "replicates": 400, "truth": [0.6, 0]}
        | {"bias": [0.06, 0.02], "bias_mc_se": 0.005, "relative_bias": [0.1, np.nan]}
        | {"relative_bias_mc_se": 0.008, "median_relative_error": [0.04, np.nan], "rmse": 0.2}
        | {"mare": 0.15, "coverage": [0.8, 0.94], "coverage_mc_se": 0.02, "share_converged": 0.7}
        | dict.fromkeys(["share_at_bound", "share_at_upper"], (0.25, 0.0))
        | dict.fromkeys(["share_at_bound_mc_se", "share_at_upper_mc_se"], 0.02)
    )
    errors = pd.DataFrame(
        {"om": "self", "quantity": name, "probability": p, "error": p - 0.4, "relative_error": p}
        for name in summary.quantity
        for p in (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
    )
    shares = {"status": ["converged", "at_bound", "max_steps"], "share": [0.7, 0.25, 0.05]}
    statuses = pd.DataFrame({"om": "self", "model": ""} | shares)
    by_year = pd.DataFrame({"om": "self", "quantity": "ssb", "year": YEARS} | QUANTILES)
    tables = {"summary": summary, "errors": errors, "statuses": statuses, "by_year": by_year}
    return Result("simtest", tables, about={"estimator": "steepness", "om": "self"})


def mse_result():
    scores = {
        "bold": (0.4, 0.2, 9e4, 0.5),
        AWKWARD: (0.7, 0.05, 6e4, 0.1),
        "closed": (1, 0, 0, 0.0),
    }
    kinds = [
        ("pgk", "probability", "higher"),
        ("risk", "probability", "lower"),
        ("catch", "t", "higher"),
        ("risk_any", "probability", "lower"),
    ]
    summary = pd.DataFrame(
        {"om": "stock", "procedure": name, "statistic": statistic, "value": value}
        | {"mc_se": 0.02 * value, "replicates": 100, "label": statistic, "unit": unit}
        | {"better": better, "years": "2020-2025", "aggregation": "mean"}
        | {"reference_points": "static", "definition": "SSB below the limit"}
        for name, values in scores.items()
        for (statistic, unit, better), value in zip(kinds, values, strict=True)
    )
    by_year = pd.DataFrame(
        {"om": "stock", "procedure": name, "year": year, "variable": variable}
        | {key: (1 + place) * size * share for key, share in QUANTILES.items()}
        for place, name in enumerate(scores)
        for year in YEARS
        for variable, size in {"ssb_ssbmsy": 0.7, "f_fmsy": 0.4, "catch": 5e4}.items()
    )
    steps = by_year[["om", "procedure", "year"]].drop_duplicates()
    rule = {"x": [0, 0.4, 1], "y": [0, 0, 0.8], "x_label": "B/BMSY", "y_label": "F/FMSY"}
    tables = {
        "summary": summary,
        "by_year": by_year,
        "kobe": steps.assign(green=0.5, yellow=0.2, orange=0.1, red=0.2),
        "examples": steps.assign(replicate=0, ssb_ssbmsy=1.0, f_fmsy=0.9, catch=4e4),
        "rules": pd.DataFrame({"procedure": "bold"} | rule),
    }
    return Result("mse", tables, about={"headline": ["pgk", "risk", "catch"]})


def tune_result():
    target = {"procedure": "bold", "statistic": "pgk", "relation": "=", "target": 0.6, "met": False}
    scores = {"tuning_value": 0.6, "tuning_mc_se": 0.01, "value": 0.4, "mc_se": 0.008}
    points = {"point": ["bold", "closed"], "limit": [0.2, 0], "risk": [0.2, 0], "catch": [9e4, 0]}
    tables = mse_result().tables | {
        "tuning": pd.DataFrame([{"procedure": "bold", "parameter": "rule.f", "tuned": 0.8123}]),
        "targets": pd.DataFrame([target | scores]),
        "search": pd.DataFrame(
            {"procedure": "bold", "step": [0, 1], "statistic": "pgk", "value": 1}
        ),
        "frontier": pd.DataFrame({"procedure": "b", "risk_mc_se": 0.01, "catch_mc_se": 9} | points),
    }
    return Result("tune", tables, about={"frontier": ["risk", "catch"]})


def sweep_result(key="om.steepness", values=(0.5, 0.7, 0.9)):
    summary = mse_result().summary
    jobs = pd.DataFrame({"job": [0, 1, 2], key: values, "status": ["finished"] * 2 + ["failed"]})
    stacked = pd.concat(summary.assign(**{key: value}) for value in values[:2])
    return Result(
        "report", {"summary": stacked, "jobs": jobs}, about={"swept": [key], "of_task": "mse"}
    )


class Contents(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("make", [fit_result, simtest_result, tune_result, sweep_result])
def test_a_report_is_one_offline_file_with_plain_names(make, tmp_path):
    result, style = make(), dict(mpl.rcParams.items()) | {"backend": None}
    contents = Contents(result.write_report(tmp_path).read_text(encoding="utf-8"))
    assert not contents.tags & {"b", "script", "link"}
    assert len(contents.sources) == len(result.plots) > 0
    drawn = ""
    for name, source in zip(result.plots, contents.sources, strict=True):
        svg = base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"), validate=True)
        assert svg == (tmp_path / "figures" / f"{name}.svg").read_bytes()
        assert (tmp_path / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        drawn += " ".join(ET.fromstring(svg).itertext())
    assert "mathdefault" not in drawn
    if make is not simtest_result:
        assert AWKWARD in contents.text
        assert AWKWARD in drawn
    assert dict(mpl.rcParams.items()) | {"backend": None} == style


def test_a_letter_that_is_not_latin_is_drawn_from_the_whole_font(monkeypatch):
    plot = Plot("name", "", "", lambda figure: figure.add_subplot().set_title("Año Тунец Ω"))
    found = files_of(plot, ["png"])
    monkeypatch.setattr(fonts, "families", lambda: [fonts.FAMILY])
    assert files_of(plot, ["png"]) != found
    monkeypatch.setattr(fonts, "families", lambda: ["DejaVu Sans"])
    assert files_of(plot, ["png"]) == found


def test_a_fit_states_its_result_and_assumptions():
    page = page_of(fit_result())
    assert (
        "Biomass in 2025 is estimated at 40,000 t (95% interval 32,000 to 52,000)"
        in page.finding[1]
    )
    assert page.assumptions == {"r0": 8e4, "survival": 0.6}
    assert "not drawn: sb" in page.notes[0]
    (panel,) = fit_result().plot("series").axes
    assert panel.get_ylabel() == "Biomass (t)"
    assert [line.get_ydata()[0] for line in panel.lines] == [9e4, 7e4]


def test_a_failed_fit_says_so_first_and_gives_no_advice():
    text = str(fit_result("not_identified"))
    assert text.splitlines()[2].startswith("WARNING: The fit did not converge (not_identified)")
    assert "is estimated at" not in text


def test_a_figure_that_fails_leaves_the_rest_of_the_report(tmp_path):
    result = fit_result("non_finite")
    del result.tables["residuals"]
    result.tables["reference"] = result.reference.assign(value="unknown")
    with pytest.warns(UserWarning, match="'series' could not be drawn"):
        text = Contents(result.write_report(tmp_path).read_text(encoding="utf-8")).text
    assert "could not be drawn" in text
    assert "did not converge" in text


def test_a_simulation_test_names_bias_bounds_coverage_and_failures():
    text = " ".join(str(simtest_result()).split())
    assert "steepness has a bias of +10.0% ± 0.8" in text
    assert "25.0% ± 2.0 of the estimates of steepness are at its upper bound" in text
    assert "too seldom for steepness: in 80.0%" in text
    assert "did not converge: 5.0%" in text


def test_a_bias_that_a_few_failed_fits_swamp_is_shown_without_them_and_says_so():
    result = simtest_result()
    swamped = {"relative_bias": [5e4, np.nan], "relative_bias_mc_se": [5e4, np.nan]}
    usual = {"relative_bias_succeeded": 0.1, "relative_bias_succeeded_mc_se": 0.008}
    result.tables["summary"] = result.summary.assign(**swamped, **usual)
    text = " ".join(str(result).split())
    assert "steepness has a bias of +10.0% ± 0.8 *" in text
    assert "* Leaves out 20 failed fit(s), with which steepness has a bias of +5,000,000%" in text


def test_an_evaluation_shows_the_tables_own_numbers():
    result = mse_result()
    page = page_of(result)
    assert "bold takes the largest catch: 90,000 t" in page.finding[0]
    assert page.headline.frame["bold"].tolist() == ["40.0% ± 0.8", "20.0% ± 0.4", "90,000 ± 1,800"]
    assert page.headline.shades["bold"].tolist() == [0, 0, 1]
    for name, points in (
        ("trade_off", [40, 9e4, 70, 6e4, 100, 0]),
        ("kobe", [0.7, 0.4, 1.4, 0.8, 2.1, 1.2]),
    ):
        figure = result.plot(name)
        drawn = [bars[0].get_xydata() for bars in figure.axes[0].containers]
        np.testing.assert_allclose(np.ravel(drawn), points)
        assert [text.get_text() for text in figure.legends[0].texts] == ["bold", AWKWARD, "closed"]


def test_a_missed_target_and_a_failed_job_are_warnings():
    assert "bold misses its target, pgk = 60.0%" in page_of(tune_result()).warnings[0]
    assert page_of(sweep_result()).warnings == ["Jobs failed: 2. Their results are absent."]


def test_a_sweep_over_names_labels_its_axis():
    figure = sweep_result("estimator", ("$a$", "b", "c")).plot()
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["$a$", "b"]


def test_a_result_in_a_notebook():
    result = pickle.loads(pickle.dumps(mse_result()))
    assert AWKWARD in Contents(result._repr_html_()).text
    assert result.plot("rules")._repr_png_().startswith(b"\x89PNG")
    assert "kobe" in dir(result)
    with pytest.raises(InputError, match="trade_off, kobe"):
        result.plot("kobe_plot")
    with pytest.raises(AttributeError, match="summary"):
        _ = result.sumary


def test_a_wide_table_is_printed_in_blocks():
    frame = pd.DataFrame({"name": ["a\x1b[2J"]} | {f"column_{n}": 0.5 for n in range(30)})
    text = str(Result("own_task", {"wide": frame}))
    assert max(map(len, text.splitlines())) <= 120
    assert len(re.findall("0.500", text)) == 30
    assert "\x1b" not in text


def test_rounding_never_hides_a_rare_event():
    shares = [0, 0.0001, 0.126, 0.9999, 1]
    assert [wording.percent(share) for share in shares] == [
        "0%",
        "<0.1%",
        "12.6%",
        ">99.9%",
        "100%",
    ]
