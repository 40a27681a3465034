"""Seeded property tests of the readers."""

import contextlib
import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mse.tables.csv_files import read_csv, write_csv
from mse.tables.layout import LAYOUTS
from mse.tables.reading import read_fields
from operating_models.errors import InputError

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=120,
    suppress_health_check=list(HealthCheck),
)
MARKS = [(".", ""), (".", ","), (".", " "), (".", "'"), (",", ""), (",", "."), (",", "\u00a0")]


@seeded
@given(
    catches=st.lists(st.floats(0, 5e7), min_size=5, max_size=9),
    decimals=st.integers(0, 5),
    marks=st.sampled_from(MARKS),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], [["Captures de thon obèse"]], [["year", "2001"], []]]),
    random=st.randoms(use_true_random=False),
)
def test_a_number_is_read_exactly_or_called_ambiguous(
    tmp_path, catches, decimals, marks, delimiter, encoding, line_end, title, random
):
    decimal, thousands = marks
    typed = [f"{catch:,.{decimals}f}" for catch in catches]
    local = str.maketrans({".": decimal, ",": thousands})
    # Only a comma-separated file is taken at its word, so only it needs a telling number.
    cpue = f"0{decimal}5" if delimiter == "," else "1"
    rows = [[2001 + n, catch.translate(local), cpue] for n, catch in enumerate(typed)]
    random.shuffle(rows)
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=line_end)
    writer.writerows([*title, ["Year", "CATCH", "cpue"], *rows])
    path = tmp_path / "any.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    try:
        found = read_fields("delay_difference", path, [])["catch"].ravel().tolist()
    except InputError as error:
        assert "could be" in str(error) or "code for a missing value" in str(error)
        assert decimals in (0, 3) or "code" in str(error)
    else:
        assert found == [float(catch.replace(",", "")) for catch in typed]


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(seeded, max_examples=50)
@given(data=st.data())
def test_damage_gives_a_message_or_sound_values(layout, tables, saved, data):
    texts = {name: table.to_csv(index=False) for name, table in tables[layout].items()}
    name = data.draw(st.sampled_from(list(texts)))
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(texts[name])))
        stop = start + data.draw(st.integers(0, 30))
        inserted = data.draw(st.text('0123456789,;."\n\t -+eNA#é\0', max_size=6))
        texts[name] = texts[name][:start] + inserted + texts[name][stop:]
    with contextlib.suppress(InputError):
        for values in read_fields(layout, saved(texts), []).values():
            if isinstance(values, np.ndarray):
                assert not (values < 0).any()
                assert not np.isinf(values).any()


@seeded
@given(names=st.lists(st.text("=+-@' \tNA1é$_<,\"", min_size=1, max_size=5), min_size=1))
def test_names_cannot_run_in_a_spreadsheet_and_read_back(tmp_path, names):
    table = pd.DataFrame({"group": names, "value": -0.1})
    write_csv(table, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        cells = [row[0] for row in csv.reader(file)]
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
    assert read_csv(tmp_path / "out.csv").to_dict() == table.to_dict()
