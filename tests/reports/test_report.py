"""Reports, as a browser shows them."""

import re

import numpy as np
import pandas as pd
import pytest
from browsers import launched
from hypothesis import given
from hypothesis import strategies as st

import qpinn
from qpinn.reports.sliders import Slider

PHONE = {"width": 360, "height": 740}


@pytest.fixture(scope="module")
def page():
    """One for all tests, so that Plotly is compiled once."""
    with launched("chromium") as browser:
        yield browser.new_page(viewport=PHONE)


class Report:
    def __init__(self, page):
        self.page = page

    def slide(self, name, share):
        slider = self.page.locator(f"input[name='{name}']")
        slider.fill(str(round(share * int(slider.get_attribute("max")))))

    def point(self):
        """As a reader would copy it from the page."""
        sliders = self.page.eval_on_selector_all(
            ".slider input", "all => all.map(e => [e.name, e.previousSibling.value])"
        )
        return {name: number(text) for name, text in sliders}

    def figures(self):
        cells = "[e.firstChild.textContent, Array.from(e.querySelectorAll('.figure'), c => c.textContent)]"
        rows = self.page.eval_on_selector_all(".panel :is(tr, dl div)", f"all => all.map(e => {cells})")
        return {name: [number(text) for text in texts] for name, texts in rows}

    def curve(self, chart, trace=0):
        found = self.page.locator(".what-if .chart").nth(chart).evaluate(f"e => e.data[{trace}]")
        return [np.array(found[axis]) for axis in "xyz" if axis in found]


def number(text):
    return float(text.replace(",", "").removesuffix("%").replace("\u2013", "nan") or "nan") / (1 + 99 * ("%" in text))


@pytest.fixture
def show(page, tmp_path):
    """Opens a report on a phone. It must be small, ask for nothing, raise nothing and fit the screen."""

    def show(subject):
        path = qpinn.report(subject, tmp_path / "report.html")
        assert path.stat().st_size < 3.2e6
        page.goto(path.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        assert page.eval_on_selector_all(".table", "all => all.every(e => e.scrollWidth <= e.clientWidth)")
        return Report(page)

    yield show
    assert page.page_errors() == []
    assert [message.text for message in page.console_messages() if message.type == "error"] == []
    assert [each.url for each in page.requests() if not each.url.startswith(("file:", "data:", "blob:"))] == []


def test_the_sliders_give_what_eval_gives(show, run):
    assert run("solve", "predictable-consumption", "--out", "out").status == 0
    report = show(solution := qpinn.load("out"))
    assert report.page.locator("h2").all_text_contents() == [
        "Today",
        "What if",
        "Outcomes",
        "The problem",
        "Convergence",
    ]
    before = report.figures()
    for name, share in (("t", 0.4), ("x", 0.8), ("sharpe", 0.9)):
        report.slide(name, share)
    at, shown = report.point(), report.figures()
    (expected,) = run("eval", "out", "--at", ",".join(f"{k}={v}" for k, v in at.items()), "--json").json["points"]
    weight = expected["allocation"]["stock"]
    assert abs(weight - before["stock"][0]) > 0.1
    assert shown["stock"] == [pytest.approx(weight, abs=6e-5), pytest.approx(weight * at["x"], rel=1e-4)]
    assert shown["Spent a year"] == pytest.approx([expected["consumption"] * at["x"]], rel=1e-4)
    assert shown["Certainty equivalent"] == pytest.approx([expected["certainty_equivalent"]], rel=1e-4)
    for chart, name in enumerate(("t", "sharpe")):
        along, drawn = report.curve(chart)
        assert drawn == pytest.approx(solution.allocation(at | {name: along})["stock"], abs=1e-6)

    report.page.locator(".what-if .chart").first.hover()
    assert re.search(r"stock : \d+\.\d\d%", report.page.locator(".hoverlayer .legend").text_content())
    assert report.page.pdf().startswith(b"%PDF")
    report.page.get_by_text("Reset").click()
    assert report.figures() == before


def test_with_many_factors_the_earliest_slider_is_reset_and_the_figures_stay_true(show):
    report = show(solution := qpinn.solve("five-factors", tol=1e-3))
    for name, share in (("t", 0.3), ("y4", 1), ("y1", 0), ("y5", 0.2), ("y3", 0.9)):
        report.slide(name, share)
        shown = report.figures()
        for asset, weight in solution.allocation(report.point()).items():
            assert shown[asset][0] == pytest.approx(weight, abs=6e-5)
    assert report.point()["y4"] == solution.problem.typical_point["y4"]
    assert "resets the earliest" in report.page.inner_text(".panel")


def test_a_ranged_horizon_has_no_answer_past_its_end(show):
    problem = qpinn.Portfolio(
        horizon="years",
        parameters={"years": [2, 10], "aversion": [2, 6]},
        investor={"risk_aversion": "aversion"},
        market={"rate": 0.02},
        assets={"stock": {"drift": 0.06, "volatility": 0.2}},
    )
    report = show(qpinn.solve(problem, tol=1e-4))
    report.slide("aversion", 0)
    assert report.figures()["stock"][0] == 0.5
    report.slide("t", 1)
    assert np.isnan(report.figures()["stock"]).all()
    assert "past the horizon" in report.page.inner_text(".panel")


def test_a_plan_opens_with_this_year_and_keeps_its_model_in_a_closed_appendix(show):
    bill = {"name": "<b>roof</b>", "amount": 30_000, "at": 70}
    plan = qpinn.plan(age=67, wealth=400_000, pension=20_000, last_age=90, expenses=[bill], what_ifs="fee=1%")
    report, spending = show(plan), round(plan.spending, -2)
    text = report.page.inner_text("body")
    assert text.split()[:12] == f"A plan for spending and saving This year Spend a year {spending:,.0f}".split()
    assert all(words in text for words in ("Bad markets", "Good markets", "Leisure is not priced", "<b>roof</b>"))
    assert not any(words in text for words in ("--", "ubits", "esidual", "exp(", "tolerance"))
    # This year, by age in three markets, and beside the what-if.
    assert text.count(f"{spending:,.0f}") >= 5
    report.page.click("summary")
    report.page.wait_for_selector(".what-if")
    assert report.figures()["Spend a year"] == [spending]
    report.slide("t", 0.5)
    report.slide("x", 0.3)
    at = report.point()
    expected = plan.solution.evaluate(t=at["t"] - 67, x=at["x"])
    assert report.figures()["Spend a year"] == pytest.approx([expected["consumption"] * at["x"]], abs=50)
    assert min(report.page.eval_on_selector_all("details .chart svg", "all => all.map(e => e.clientWidth)")) > 250


def test_after_back_the_figures_are_those_of_the_sliders(show, predictable):
    report = show(predictable)
    report.slide("sharpe", 0.9)
    report.page.goto("about:blank")
    report.page.go_back()
    report.page.wait_for_selector(".what-if")
    weight = predictable.allocation(report.point())["stock"]
    assert report.figures()["stock"][0] == pytest.approx(weight, abs=6e-5)


def test_an_allocation_names_no_folder_and_its_tables_keep_their_headings(show, tmp_path, rng):
    returns = rng.normal([0.007, 0.003], [0.045, 0.015], (180, 2))
    dates = pd.date_range("2000-01-31", periods=180, freq="ME")
    pd.DataFrame(100 * np.exp(returns.cumsum(axis=0)), dates, ["A", "B"]).to_csv(tmp_path / "prices.csv")
    page = show(qpinn.calibrate(tmp_path / "prices.csv").allocate()).page
    assert "prices.csv" in page.content()
    assert tmp_path.name not in page.content()
    leads = page.locator("table", has_text="The policy against")
    assert leads.locator("th").first.is_visible()
    assert "Policy's lead" in leads.locator("td").nth(1).evaluate("e => getComputedStyle(e, '::before').content")
    # A browser repeats a table's head on each printed page.
    assert page.locator("table > thead").count() == page.locator("table").count()


def test_an_equation_opens_where_it_is_not_flat_and_gives_the_costs_of_its_circuit(show, run):
    report = show(solution := qpinn.solve("pde-burgers"))
    assert report.page.title() == "pde-burgers: u_t + u*u_x = 0.1*u_xx"
    assert np.ptp(report.curve(0)[1]) > 0.5
    solution.save("out")
    cost = run("circuit", "out", "--at", ",".join(f"{k}={v}" for k, v in report.point().items()), "--json").json
    shown = report.page.locator("h2:text('The circuit') + dl dd").all_text_contents()
    expected = [cost["qubits"], sum(cost["gates"].values()), cost["gates"]["cx"], cost["depth"]]
    assert list(map(number, shown)) == [*expected, pytest.approx(cost["shots"], rel=0.05)]


def test_a_band_follows_the_weight_held(show):
    report = show(solution := qpinn.solve("trading-cost", tol=1e-2))
    report.slide("stock", 0.95)
    expected = solution.evaluate(report.point())
    figures = [*expected["band"]["stock"], expected["trades"]["stock"], expected["allocation"]["stock"]]
    assert report.figures()["stock"] == pytest.approx(figures, abs=6e-5)


def test_the_map_of_an_equation_moves_with_time(show):
    problem = qpinn.PDE(
        pde={"unknown": "u", "equation": "u_t = 0.1*(u_xx + u_yy)"},
        domain={"t": [0, 1], "x": [0, 1], "y": [0, 2]},
        conditions=[
            {"at": {"t": 0}, "equation": "u = 1e-50*sin(pi*x)*sin(pi*y)"},
            {"at": {"x": [0, 1]}, "equation": "u = 0"},
            {"at": {"y": [0, 2]}, "equation": "u = 0"},
        ],
    )
    report = show(qpinn.solve(problem, tol=1e-3))
    report.slide("t", 1)
    x, y, z = report.curve(0)
    # In the middle, at y = 1, the solution is zero.
    assert report.page.locator(".gtitle").all_text_contents()[:3] == ["At y = 0.6", "At x = 0.3", "u at t = 1"]
    assert 1e50 * z == pytest.approx(np.exp(-0.2 * np.pi**2) * np.outer(np.sin(np.pi * y), np.sin(np.pi * x)), abs=1e-3)


def test_a_logarithmic_axis_stays_so_and_no_digit_is_noise(show):
    problem = qpinn.PDE(
        pde={"equation": "x^2*u_xx + x*u_x = u"},
        domain={"x": {"range": [1e-4, 1e4], "scale": "log"}},
        conditions=[{"at": "boundary", "equation": "u = x"}],
    )
    report = show(qpinn.solve(problem, tol=1e-5))
    assert report.point() == {"x": 1}
    report.slide("x", 0.75)
    assert 50 < report.point()["x"] < 200
    assert report.figures()["u"] == pytest.approx([report.point()["x"]], abs=0.1)
    report.slide("x", 0)
    assert report.figures()["u"][0] in (0, 1e-4)


def test_names_stay_text(show):
    names = ["</script><script>throw 1", "<a href='//x'>$\\b$ &lt; %{y}\u65e5\u2028", "__proto__"]
    assets = {name: {"drift": 0.05 - 0.01 * k, "volatility": 0.2} for k, name in enumerate(names)}
    report = show(
        qpinn.solve(qpinn.Portfolio(horizon=1, investor={"risk_aversion": 2}, market={"rate": 0}, assets=assets))
    )
    assert [report.figures()[name][0] for name in names] == [0.625, 0.5, 0.375]
    legend = report.page.locator(".chart").first.locator(".legendtext").all_text_contents()
    assert legend == [name.replace("\u2028", " ") for name in names]
    assert report.page.locator("a").count() == 0


def test_the_fullest_page_is_small(tmp_path):
    names = list("abcdefgh")
    problem = qpinn.PDE(
        pde={"unknown": names, "equation": [f"{n}_t = {n}_xx" for n in names], "exact": ["p*x"] * 8},
        parameters={"p": [1, 2]},
        domain={"t": [0, 1], "x": [0, 1]},
        conditions=[{"at": at, "equation": f"{n} = p*x"} for n in names for at in ({"t": 0}, {"x": [0, 1]})],
    )
    page = qpinn.report(qpinn.solve(problem, tol=1e-2), tmp_path / "report.html").read_bytes()
    # Without Plotly, whose size depends on its version, the page is still a full one.
    assert 7e5 < page.index(b'id="plotly"') < len(page) < 3.2e6


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6), st.floats(0, 1), st.booleans(), st.sampled_from([11, 41, 101]))
def test_a_slider_stops_at_its_ends_and_its_start(low, width, share, is_geometric, count):
    low = abs(low) + 1e-3 if is_geometric else low
    start, high = low + share * width, low + width
    stops = Slider("x", "x", low, high, start, is_geometric).stops(count)
    assert (stops[0], stops[-1]) == (low, high)
    assert start in stops
    assert (np.diff(stops) > 0).all()
    assert count / 3 < len(stops) <= count + 3
