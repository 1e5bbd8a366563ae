"""Household files and books of clients."""

import csv
import json
from pathlib import Path

import pytest
import serving
from helpers import prices_from

import qpinn

BOOK = """name,Age,wealth,last-age,expense,what_if
=First,80,300k,90,10000@82-84;20k@85,fee=1%
../Second,82,"250,000",90,,
Poor,80,10k,90,90k@85,
../second,eighty,1,90,,
"""


def test_a_plan_writes_a_household_that_gives_it_again(run, rng):
    prices_from(0.005 + 0.04 * rng.normal(size=(200, 2))).to_csv("prices.csv")
    figures = "--age 80 --wealth 300k --last-age 90 --pension 9000 --rate 3% --inflation 2% --tol 0.05 --json"
    bills = ["--expense", 'a "new" roof=20k@82', "--debt", "5000@80-83", "--what-if", "fee=1%,expense=none"]
    first = run("plan", "prices.csv", *figures.split(), *bills, "--out", "one").json
    again = run("plan", "--household", "one/household.toml", "--tol", 0.05, "--out", "two", "--json").json
    assert all(again[key] == first[key] for key in ("spending", "allocation", "what_ifs", "notes"))
    assert Path("two/household.toml").read_text() == Path("one/household.toml").read_text()
    more = run("plan", "--household", first["household"], "--expense", "1000@80-", "--pension", 0, "--json").json
    assert more["bills"] == pytest.approx(6000)
    assert more["spending"] < first["spending"] - 9000


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("age = 80\nwelth = 5", "Did you mean 'wealth'"),
        ("age = 80", "--wealth is missing"),
        ("age = 80\nwealth = 300k", "not valid TOML"),
        ("age = 80\nwealth = 3e5\nfiles = [1]", "not a list of paths"),
        ("age = 80\nwealth = 3e5\nlast-age = 90\nlast_age = 91", "given twice"),
        ("age = 80\nwealth = 3e5\n[[expenses]]\namount = 5", "needs an amount, and either"),
    ],
)
def test_a_bad_household_file_is_refused(run, text, words):
    Path("home.toml").write_text(text)
    result = run("plan", "--household", "home.toml")
    assert (result.status, words in result.err) == (2, True)


def test_a_book_plans_every_good_row_and_resumes(run):
    Path("book.csv").write_text(BOOK)
    command = ("plan", "--clients", "book.csv", "--pension", 5000, "--out", "out", "--json")
    result = run(*command)
    first, second, poor, bad = result.json["clients"]
    assert (result.status, first["status"], second["status"]) == (2, "converged", "converged")
    assert second["spending"] == pytest.approx(qpinn.plan(age=82, wealth=25e4, last_age=90, pension=5000).spending)
    assert "is missing" in poor["message"]
    assert f"line 5 (../second): {bad['message']}" in result.err
    assert sorted(each.name for each in Path("out").glob("plan-*")) == ["plan-first", "plan-second"]
    assert json.loads(Path("out/plan-first/plan.json").read_text())["what_ifs"][0]["gain"] < 0
    assert next(csv.DictReader(Path("out/clients.csv").read_text().splitlines()))["name"] == "'=First"

    written = Path("out/plan-first/report.html").stat().st_mtime_ns
    Path("book.csv").write_text("\n".join(BOOK.replace("250,000", "280,000").splitlines()[:3]))
    again = run(*command)
    assert (again.status, again.json["clients"][0]) == (0, first)
    assert again.json["clients"][1]["spending"] > second["spending"]
    assert Path("out/plan-first/report.html").stat().st_mtime_ns == written

    Path("book.csv").write_text(BOOK.replace("250,000", "oops"))
    assert "still holds the plan" in run(*command).json["clients"][1]["message"]
    assert Path("out/plan-second/report.html").is_file()
    assert (
        "would replace the book"
        in run("plan", "--clients", Path("book.csv").rename("out/clients.csv"), "--out", "out").err
    )


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_book_is_planned_on_a_cluster(tmp_path):
    from distributed import LocalCluster

    (tmp_path / "book.csv").write_text("age;wealth\n80;300k\n80;-5\n")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False, "protocol": "tcp://"}
    with LocalCluster(n_workers=1, **options) as cluster:
        good, bad = qpinn.plan_clients(tmp_path / "book.csv", tmp_path / "out", scheduler=cluster.scheduler_address)
    assert (good["spending"], bad["status"]) == (pytest.approx(qpinn.plan(age=80, wealth=3e5).spending), "refused")
    assert qpinn.load(tmp_path / "out" / good["folder"]).status == "converged"


def test_a_saved_household_keeps_its_views_of_the_market(tmp_path):
    (tmp_path / "prices.csv").write_text(serving.prices())
    beliefs = {"views": ["stocks - gold = 0.02 +- 0.01"], "benchmark": {"stocks": 0.6, "bonds": 0.4}}
    first = qpinn.plan(tmp_path / "prices.csv", age=80, wealth=3e5, last_age=90, **beliefs)
    first.save_household(tmp_path / "household.toml")
    assert qpinn.plan(**qpinn.read_household(tmp_path / "household.toml")).spending == first.spending
