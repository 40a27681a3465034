"""The code, files, commands and links of the manual."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mse

DOCS = Path(__file__).parents[3] / "docs"
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]


def blocks(page):
    return re.findall(r"```\w+\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def write_files(page):
    for block in blocks(page):
        path = Path(re.search(r"^# (mine/\S+)", block, re.MULTILINE)[1])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(block)


def commands(page):
    text = (DOCS / page).read_text().replace("\\\n", "")
    lines = re.findall(r"^    tuna-mse (?!\[OPTIONS)(.*)", text, re.MULTILINE)
    assert lines
    return [shlex.split(line) for line in lines]


def test_the_settings_on_the_commands_page_are_accepted(command):
    write_files("command.md")
    (words,) = commands("command.md")
    assert command("--show", *words) == 0, command.err
    assert "steepness: 0.6" in command.out
    table = (DOCS / "command.md").read_text().partition("| To | Write |")[2].partition("\n\n")[0]
    for written in re.findall(r"`([^`]+)`", table):
        assert command("--show", "om=atlantic_bigeye", *shlex.split(written)) == 0, command.err


def test_the_clusters_pages_commands_are_accepted(command):
    write_files("clusters.md")
    own = ["--config-dir", "mine", "cluster=site", 'hydra.launcher.setup=["module load cuda"]']
    for words in [*commands("clusters.md"), own, ["-m", "om.steepness=range(0.5,1.0,0.1)"]]:
        if "task=report" not in words:
            assert command("--show", *words) == 0, command.err


def test_a_users_own_estimator_and_operating_model(command):
    write_files("extending.md")
    fit, diagnose, simtest, loop = commands("extending.md")
    biomass, rows = 1e6, []
    for year, noise in enumerate(np.random.default_rng(1).normal(0, 0.01, 30)):
        landings = biomass * (0.02 * year if year < 20 else 0.1)
        rows.append((1991 + year, landings, biomass / 1e6 * np.exp(noise)))
        biomass += 0.5 * biomass * (1 - biomass / 1e6) - landings
    pd.DataFrame(rows, columns=["year", "landings", "survey"]).to_csv("fishery.csv", index=False)
    assert command(*fit) == 0, command.err
    assert "Fit of the schaefer estimator" in command.out
    fitted = mse.load("fit")
    assert fitted.estimates.set_index("quantity").estimate["msy"] == pytest.approx(125e3, rel=0.01)
    assert "surplus" in fitted.plots
    assert list(Path("fit/figures").glob("surplus.*"))
    assert command(*diagnose, "replicates=4") == 0, command.err
    verdicts = mse.load("checks").checklist.set_index("check").verdict
    assert set(verdicts[["convergence", "retrospective", "hindcast"]]) == {"passed"}

    exact = ("om.stock.sigma_proc=0", "om.stock.sigma_obs=0.001")
    assert command(*simtest, *exact, "replicates=8") == 0, command.err
    rows = mse.load("bias").replicates.query("quantity == 'msy'")
    assert set(rows.status) == {"converged"}
    assert rows.estimate.to_numpy() == pytest.approx(0.5 * 1e6 / 4, rel=0.01)

    assert command(*loop, *exact, "replicates=4", "years=9") == 0, command.err
    summary = mse.load("loop").summary.set_index("statistic").value
    assert summary["failed"] == 0
    assert summary["status_error"] < 0.02

    with Path("mine/schaefer_fit.py").open("a") as module:
        module.write("# edited\n")
    assert "schaefer_fit has changed" in command.refusal("--repeat", "bias")
    assert "the code of schaefer_fit" in command.refusal(*simtest, *exact, "replicates=8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere_and_every_command_is_accepted(command, page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    for line in re.findall(
        r"^ *tuna-mse (?!\[OPTIONS)(.*)", text.replace("\\\n", ""), re.MULTILINE
    ):
        if not re.search(r"--config-dir|--repeat|--help|task=report", line):  # these need files
            for data in re.findall(r"\b(?:data|reference)=(\S+)", line):
                Path(data).mkdir(parents=True, exist_ok=True)
            assert command("--show", *shlex.split(line, comments=True)) == 0, line + command.err


@pytest.mark.slow
def test_the_tutorial_leads_from_data_to_a_tac(command):
    small = {
        "out=checks": ["replicates=2", "diagnostics.skip=[profile,bootstrap,one_step_ahead]"],
        "out=compare": ["replicates=32"],
        "out=tuning": ["replicates=200", "tuning.replicates=200"],
        "out=stress": ["replicates=32"],
    }
    for words in commands("tutorial.md"):
        if "--config-dir" in words:
            shutil.copytree("tuning/tuned", "mine/procedures", dirs_exist_ok=True)
        assert command(*words, *small.get(words[-1], [])) == 0, command.err
    assert mse.load("fit").fits.status.isin(["converged", "at_bound"]).all()
    tuned = mse.load("tuning").summary.set_index("statistic").loc["pgk"]
    assert tuned["value"] == pytest.approx(0.6, abs=3 * 2**0.5 * tuned["mc_se"])
    assert set(mse.load("stress").summary.procedure) == {"index_target", "index_target_tuned"}
    compared = mse.load("compare").trajectories.query("year == 2028").groupby("procedure")
    assert compared["depletion"].std()["no_catch"] > 0.01  # only recruitment moves it by then
    assert compared["depletion"].median()["constant_catch"] < 0.01
    # At its first decision the index is at its reference level, and the threshold is 0.8 of 1.5.
    level = mse.load("tuning").tuning["tuned"].item() / 2 * (1 + 0.2 / 0.7)
    catch = mse.load("stock").catch_effort["catch"].tail(5).mean()
    advice = mse.load("advice").advice.set_index("year")
    assert advice.at[1999, "tac"] == pytest.approx(level * catch)


@pytest.mark.slow
def test_the_python_pages_code_runs(command):
    names = {}
    exec("\n".join(blocks("python.md")).replace("replicates=1000", "replicates=8"), names)
    assert set(names["fit"].fits.status) <= {"converged", "at_bound"}
    assert names["figure"].axes
    assert list(names["again"].summary.procedure.unique()) == ["up_10%", "up_30%"]
    assert len(names["again"].trajectories) == 2 * 8 * 20
