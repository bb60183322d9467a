"""Tables of cases as people really save them, and experiments that are refused before anything runs."""

import datetime

import openpyxl
import pytest

from hovtcs.experiments import InputError
from hovtcs.experiments.batch.plan import make_plan
from hovtcs.models.inputs.cells import parse_number

CLEAN = "name,commuters,bpr_alpha,policy\nZürich,12000,0.25,hov\nplain,,,\n"
CASES = [("Zürich", {"commuters": 12000, "bpr_alpha": 0.25, "policy": "hov"}), ("plain", {})]


def cases(path, **options):
    return [(row.name, row.values) for row in make_plan(path, **options).rows]


def table(tmp_path, text, encoding="utf-8"):
    (tmp_path / "cases.csv").write_bytes(text.encode(encoding))
    return tmp_path / "cases.csv"


def workbook(tmp_path, *sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "cases.xlsx")
    return tmp_path / "cases.xlsx"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        f"```csv\n{CLEAN}```",
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Cases for 2040, second draft\n\n" + CLEAN.replace("\n", "\n,,,\n"),
        CLEAN.replace("name,commuters,bpr_alpha", " Name , COMMUTERS,BPR Alpha").replace("hov", " HOV "),
        CLEAN.replace("12000", "12\u00a0000").replace("0.25", '"0,25"').replace("\n", ",\n"),
    ],
)
def test_each_form_gives_the_clean_files_cases(tmp_path, text, encoding):
    assert cases(table(tmp_path, text, encoding)) == CASES


def test_a_code_page_is_guessed_aloud_or_named(tmp_path):
    with pytest.warns(UserWarning, match="row 2.*cp1252"):
        assert cases(table(tmp_path, CLEAN, "cp1252")) == CASES
    assert cases(table(tmp_path, "name,lanes\nМосква,3", "cp1251"), encoding="cp1251") == [
        ("Москва", {"lanes": 3})
    ]


def test_a_row_of_totals_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="row 4.*totals"):
        cases(table(tmp_path, CLEAN + "Total,12000,,"))


def test_a_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    rows = [
        ["Cases"],
        [],
        ["Name", "Commuters", "bpr_alpha", "policy"],
        ["Zürich", "12000", 0.25, "hov"],
        ["plain"],
    ]
    assert cases(workbook(tmp_path, [["Read me first"]], rows)) == CASES


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ([[["commuters"], ["=1+1"]]], "cell A2.*not a number"),
        ([[["commuters"], [datetime.date(2026, 1, 5)]]], "cell A2.*date"),
        ([[["commuters"], [1]], [["commuters"], [2]]], "several sheets"),
    ],
)
def test_a_workbook_that_would_be_misread_is_refused(tmp_path, sheets, message):
    with pytest.raises(InputError, match=message):
        cases(workbook(tmp_path, *sheets))


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("1,234,567", 1234567),
        ("1.234,5", 1234.5),
        ("1,234.5", 1234.5),
        ("0,125", 0.125),
        ("1'000", 1000),
        ("1E+04", 1e4),
    ],
)
def test_numbers_with_one_reading(text, number):
    assert parse_number(text, point_is_decimal=False) == number


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('name,commuters\na,"10,000"', "cell B2 .commuters.: '10,000' is ambiguous"),
        ("name;commuters\na;10,000", "cell B2.*ambiguous"),
        ("name;commuters\na;10.000", "cell B2.*ambiguous"),
        ("name,commuters\na,10,000", "cell C2.*no header"),
        ("commuters\n10,000", "cell B2.*no header"),
        ("name,commuters,capacity\na,10,000,6000", "cell D2.*no header"),
        ("name,comuters\na,5", "cell B1: unknown column 'comuters'. Did you mean 'commuters'"),
        ("comuters,capasity\n5,5", "cell A1: unknown column"),
        ("commuters,Commuters\n5,5", "repeated"),
        ("commuters\n5\nmany", "cell A3.*not a number"),
        ("commuters\n5\n-5", "row 3: 'commuters' must be greater than 0"),
        ("commuters\nnan", "not a number"),
        ('name,commuters\n"open,5\nb,6', "quotation marks"),
        ("commuters\n", "no cases"),
        ("", "empty"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        cases(table(tmp_path, text))


def test_ranges_include_their_end_and_cover_ga_settings():
    grid = {
        "bpr_alpha": {"start": 0.1, "stop": 0.3, "step": 0.1},
        "ga": {"population": {"start": 8, "stop": 16, "count": 3}},
    }
    plan = make_plan({"grid": grid, "methods": ["ga", "mpec"], "seeds": 2})
    assert plan.grid == {"bpr_alpha": [0.1, 0.2, 0.3], "ga.population": [8, 12, 16]}
    assert plan.run_count == 27


@pytest.mark.parametrize(
    ("experiment", "message"),
    [
        ({"grid": {"commuters": {"start": 1, "stop": 1e15, "step": 1e-9}}}, "over the limit"),
        ({"grid": dict.fromkeys(["commuters", "capacity", "carpool_time"], range(1, 1000))}, "over the limit"),
        ({"seeds": 10**12}, "'seeds' must be a whole number from 1"),
        ({"grid": {"commuters": {"start": 1, "stop": 9, "step": 0}}}, "must not be 0"),
        ({"grid": {"commuters": {"start": 9, "stop": 1, "step": 1}}}, "no values"),
        ({"grid": {"commuters": 5}}, "must be a list"),
        ({"grid": {"commuters": [5, -1]}}, "greater than 0"),
        ({"grid": {"comuters": [5]}}, "Did you mean 'commuters'"),
        ({"method": ["ga"]}, "Did you mean 'methods'"),
        ({"methods": []}, "empty"),
    ],
)
def test_a_bad_experiment_is_refused(experiment, message):
    with pytest.raises(InputError, match=message):
        make_plan(experiment)


def test_a_merged_cell_holds_for_each_of_its_rows(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "cases.xlsx"
    for row in (["A title"], ["name", "commuters", "policy"], [], ["a", 9000, "hov"], ["b", 8000], ["c"]):
        book.active.append(row)
    for cells in ("A1:C1", "A2:A3", "C4:C5"):
        book.active.merge_cells(cells)
    book.save(path)
    assert [values.get("policy") for _, values in cases(path)] == ["hov", "hov", None]
    book.active.merge_cells("A6:B6")
    book.save(path)
    with pytest.raises(InputError, match="A6 is merged across columns"):
        cases(path)
