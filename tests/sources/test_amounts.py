"""Amounts as spreadsheets save them, and a row of units under the header."""

import csv
import io
import json

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import parquet, refusal, rows, write

from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.planning import plan


def as_csv(folder, cells, name="t.csv", delimiter=","):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("n", "paid"), *enumerate(cells)])
    return write(folder / name, text.getvalue())


def table(cells):
    return {"n": list(range(len(cells))), "paid": cells}


FORMS = {
    "CSV": as_csv,
    "semicolons": lambda folder, cells: as_csv(folder, cells, delimiter=";"),
    "Parquet": lambda folder, cells: write(folder / "t.parquet", parquet(table(cells))),
    "JSON Lines": lambda folder, cells: write(
        folder / "t.jsonl", "".join(json.dumps({"n": n, "paid": c}) + "\n" for n, c in enumerate(cells))
    ),
    "pandas": lambda _, cells: pd.DataFrame(table(cells)),
    "dictionary": lambda _, cells: pa.table(table(pa.array(cells).dictionary_encode())),
}


def paid(data, **options):
    return [value for (value,) in rows(data, columns=["paid"], **options)]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$85,911.76", "$5.00", "-$3.50", "$-2.00"], [85911.76, 5, -3.5, -2]),
        (["$1,200.00", "($30.25)", "$(4.00)", " $ -   "], [1200, -30.25, -4, 0]),
        (["1.234,50 €", "12,00 €", "-7,25 €"], [1234.5, 12, -7.25]),
        (["1\u00a0234,50\u00a0kr", "12,00 kr"], [1234.5, 12]),
        (["CHF 1'234.50", "CHF 8.00"], [1234.5, 8]),
        (["R$ 1.200,10", "R$ 3,00"], [1200.1, 3]),
        (["₹12,34,567.50", "₹9.00"], [1234567.5, 9]),
        (["£1,234,567", "£1,000", "£12"], [1234567, 1000, 12]),
        (["7.5%", "100%", "-2 %", "0"], [0.075, 1, -0.02, 0]),
        (["1,200.50", "(30.25)", "4.00-"], [1200.5, -30.25, -4]),
        (["$5", "6", "$7"], [5, 6, 7]),
    ],
    ids=lambda value: ascii(value[0]),
)
def test_an_amount_has_its_value(tmp_path, form, cells, values):
    assert paid(FORMS[form](tmp_path, cells)) == values


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["$5.00", "$6.00", "€7.00"], ["row 3", "'paid'", "'€7.00'", "one unit"]),
        (["US$5", "US$6", "CA$7"], ["row 3", "'CA$7'", "one unit"]),
        (["5%", "6%", "7"], ["row 3", "'7' has no unit"]),
        (["5", "6", "7", "8%"], ["'paid'", "one unit"]),
        (["$12", "$1,234", "$7"], ["row 2", "'$1,234'", "`decimal"]),
        (["€12", "€1.234", "€7"], ["row 2", "'€1.234'", "`decimal"]),
        (["$5", "$6", "$7k"], ["row 3", "'$7k' is not a number"]),
        (["$5", "$6", "-$-7"], ["row 3", "is not a number"]),
    ],
    ids=lambda value: ascii(value[-1]),
)
def test_a_doubtful_amount_is_named(tmp_path, form, cells, words):
    message = refusal(FORMS[form](tmp_path, cells), columns=["paid"], missing="drop")
    assert all(word in message for word in words), message


@pytest.mark.parametrize("form", FORMS)
def test_the_decimal_mark_decides_a_separator(tmp_path, form):
    data = FORMS[form](tmp_path, ["$12", "$1,234"])
    assert (paid(data, decimal="."), paid(data, decimal=",")) == ([12, 1234], [12, 1.234])


@pytest.mark.parametrize("form", FORMS)
def test_an_empty_cell_among_amounts_is_missing(tmp_path, form):
    data = FORMS[form](tmp_path, ["$1.50", "", None, "N/A", "$2.50", "$3.50"])
    assert paid(data, missing="drop") == [1.5, 2.5, 3.5]
    assert "row 2, column 'paid': the value is missing" in refusal(data, columns=["paid"])


def test_a_later_file_in_another_currency_is_refused(tmp_path):
    as_csv(tmp_path, ["$5.00", "$6.00"], "a.csv")
    as_csv(tmp_path, ["€5.00", "€6.00"], "b.csv")
    assert "b.csv, row 1, column 'paid': '€5.00' has the unit '€'" in refusal(tmp_path, columns=["paid"])


def test_an_amount_far_down_a_column_of_plain_numbers_is_refused(tmp_path):
    path = as_csv(tmp_path, ["0.5"] * 20_000 + ["50%"])
    assert "row 20001, column 'paid': '50%' has the unit '%'" in refusal(path)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "written", ["{} kr", "USD {}", "${}", "\u20b9{}", "KES {}", "R {}", "{} \u20b4", "{}"]
)
def test_numbers_as_text_are_features_by_default(tmp_path, form, written):
    found = rows(FORMS[form](tmp_path, [written.format(amount) for amount in (5, 6)]))
    assert [row[-1] for row in found] == [5, 6]


@pytest.mark.parametrize("form", FORMS)
def test_accounting_zeros_may_be_most_of_a_column(tmp_path, form):
    found = rows(FORMS[form](tmp_path, [" $ -   "] * 9 + [" $ 12.50 "]))
    assert [row[-1] for row in found] == [0] * 9 + [12.5]


@pytest.mark.parametrize("cells", [["R1", "R2"], ["RM12", "RM14"], ["Q1", "Q2"], ["shop 1", "shop 2"]])
def test_labels_that_end_in_a_number_are_no_amounts(tmp_path, cells):
    assert plan(as_csv(tmp_path, cells), ReadOptions()).schema.columns == ("n",)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("amounts")


@given(
    st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=6),
    st.sampled_from(["${}", "{} €", "USD {}", "{}\u00a0zł"]),
    st.sampled_from(["-{}", "({})", "\u2212{}"]),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.sampled_from(list(FORMS)),
)
def test_any_cents_come_back(scratch, cents, currency, negative, marks, form):
    def written(amount):
        digits = f"{abs(amount) / 100:,.2f}".translate(str.maketrans(",.", marks))
        return (negative if amount < 0 else "{}").format(currency.format(digits))

    assert paid(FORMS[form](scratch, list(map(written, cents)))) == [amount / 100 for amount in cents]


@pytest.mark.parametrize("missing", ["error", "drop", "mean"])
@pytest.mark.parametrize("units", ["years,$", "years,USD", "(years),(%)", "[a],", "years,1000 EUR"])
def test_a_row_of_units_is_named(tmp_path, units, missing):
    path = write(tmp_path / "t.csv", f"age,income\n{units}\n" + "31,5000\n42,6000\n" * 3)
    assert "a row of units; delete it" in refusal(path, missing=missing)


def test_a_row_of_units_may_be_a_comment(tmp_path):
    assert rows(write(tmp_path / "t.csv", "age,income\n# years,$\n31,5000\n42,6000\n")) == [
        [31, 5000],
        [42, 6000],
    ]
