"""Each task of the app, driven in real browsers."""

import tomllib

import pytest
from browsers import launched
from playwright.sync_api import expect
from serving import RETIREE, SLOW_EXAMPLE, Server, prices

import qpinn

PHONE = {"width": 390, "height": 800}
CURRENT = ".work:not(.is-outdated)"
HOSTILE = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=60_000)
in_both = pytest.mark.parametrize("browser", ["chromium", "firefox"], indirect=True)


@pytest.fixture(scope="module")
def browser(request):
    with launched(getattr(request, "param", "chromium")) as found:
        yield found


@pytest.fixture
def page(browser):
    """On a phone. It must raise nothing, ask no other host for anything, and fit the screen."""
    context, asked, raised = browser.new_context(viewport=PHONE), [], []
    context.set_default_timeout(60_000)
    context.on("request", lambda request: asked.append(request.url))
    context.on("weberror", lambda error: raised.append(error.error))
    page = context.new_page()
    yield page
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    context.close()
    assert raised == []
    assert [url for url in asked if not url.startswith(("http://127.0.0.1:", "data:", "blob:", "file:"))] == []


def field(page, label):
    return page.get_by_label(label, exact=True).first


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def row(page, title, within=CURRENT):
    cells = page.locator(f"{within} tr", has=page.get_by_text(title, exact=True)).first.locator("td")
    cells.first.wait_for()
    return cells.all_text_contents()[1:]


def downloaded(page, name):
    with page.expect_download() as saved:
        page.locator(CURRENT).get_by_role("link", name=name).click()
    return saved.value.path().read_text("utf-8")


@in_both
def test_a_changed_plan_is_shown_beside_the_old(page, server):
    page.goto(server.address)
    press(page, "New plan")
    press(page, "Make the plan")
    expect(field(page, "Age")).to_have_accessible_description("A plan needs this. Fill it in.")
    # By the keyboard alone.
    page.get_by_role("button", name="Show it").press("Enter")
    for typed in ("62", "400k", "60,000", "", "20k"):
        page.keyboard.type(typed)
        page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    page.wait_for_selector(f"{CURRENT} .tip")

    field(page, "Retire at").fill("6o")
    expect(page.locator("#retire-message")).to_contain_text("'6o' is not an age")
    expect(page.locator(CURRENT)).to_have_count(0)
    field(page, "Retire at").fill("68")
    page.wait_for_selector(f"{CURRENT} .change .chart svg")
    old, new = (qpinn.plan(age=62, wealth=4e5, income=6e4, pension=2e4, retire=age).spending for age in (65, 68))
    assert row(page, "Retire at") == ["65 (assumed)", "68"]
    assert row(page, "Spend this year") == [f"{round(each, -2):,.0f}" for each in (old, new)]
    assert page.locator(".change dd").first.text_content() == f"+{round(new, -2) - round(old, -2):,.0f}"
    assert tomllib.loads(downloaded(page, "Household file"))["retire"] == "68"

    press(page, "Go back to the old plan")
    expect(field(page, "Retire at")).to_have_value("")
    page.wait_for_selector(f"{CURRENT} .tip")
    field(page, "Retire at").fill("60")
    expect(page.locator("#retire-message")).to_contain_text("Pay a year: At 62, retirement at 60 has begun")
    field(page, "Retire at").fill("")
    press(page, "Bring my changes back")
    expect(field(page, "Retire at")).to_have_value("68")


def test_a_partner_and_bills_are_added_and_the_new_plan_kept(page, server):
    work = server.new("plan", **RETIREE)
    work.solve()
    page.goto(work.address)
    page.get_by_text("A partner", exact=True).click()
    field(page, "Partner's age").fill("68")
    page.get_by_text("Bills and windfalls").click()
    press(page, "Add a bill")
    page.locator("[data-field=expenses] select").select_option("yearly")
    for label, text in (("Name", HOSTILE), ("Amount", "10k"), ("At or from age", "72"), ("Until age", "71")):
        field(page, label).fill(text)
    expect(page.locator("#expenses-message")).to_contain_text("not run from 72 to 71")
    expect(page.locator(".row.is-marked + .message")).to_be_visible()
    page.reload()
    expect(field(page, "Name")).to_have_value(HOSTILE)
    field(page, "Until age").fill("76")
    assert row(page, "Bills") == ["none", f"{HOSTILE} 10k a year from 72 to 76"]
    page.wait_for_selector(f"{CURRENT} :text('The partner is 68')")
    assert page.locator("img").count() == 0
    press(page, "Keep the new plan")
    page.wait_for_selector(".tip")
    press(page, "Remove the partner")
    assert row(page, "Partner's age") == ["68", "none"]


@in_both
def test_files_are_read_corrected_and_allocated(page, server, tmp_path):
    (file := tmp_path / "prices.csv").write_text(prices([HOSTILE, "=bonds", "gold"]))
    page.goto(server.address)
    press(page, "New allocation")
    page.locator(".drop").evaluate(
        """(zone, text) => {
          const dataTransfer = new DataTransfer();
          dataTransfer.items.add(new File([text], "<b>prices.csv"));
          zone.dispatchEvent(Object.assign(new Event("drop", { bubbles: true }), { dataTransfer }));
        }""",
        file.read_text(),
    )
    assert row(page, "gold", ".uploads")[:2] == ["Prices", "An asset"]
    field(page, "Read gold as").select_option("levels")
    expect(page.locator(".uploads tr", has_text="gold")).to_contain_text("Only a predictor")
    field(page, "Read gold as").select_option("")
    expect(page.locator(".uploads tr", has_text="gold")).to_contain_text("An asset")
    field(page, "Leave out gold").check()

    field(page, "Most in one asset").fill("55%")
    press(page, "Add a limit")
    field(page, "Limit").fill("silver <= 10%")
    press(page, "Allocate")
    expect(page.locator("#limits-message")).to_contain_text("silver")
    press(page, "Remove this row of limits")
    page.get_by_text("Trading", exact=True).click()
    page.locator("[data-field=holdings] [data-add]").click()
    page.keyboard.type("=bonds")
    page.keyboard.press("Tab")
    page.keyboard.type("10%")
    page.wait_for_selector(f'{CURRENT} h2:text("Today\'s trades")')
    expected = qpinn.calibrate(file, careful=True, exclude="gold", max_weight=0.55).allocate(backtest=False).weights
    assert row(page, "=bonds", f"{CURRENT} .answer")[-2:] == [
        f"buy {expected['=bonds'] - 0.1:.2%}",
        f"{expected['=bonds']:.2%}",
    ]
    assert {"Weights", "Risk", "Backtest"} <= {*page.locator(".answer h2").all_text_contents()}
    assert "\n'=bonds," in downloaded(page, "Weights (CSV)")
    assert page.locator("main img, main b").count() == 0
    press(page, "Remove <b>prices.csv")
    expect(page.locator("#files-message")).to_contain_text("No market file is given")


@in_both
def test_an_equation_is_corrected_at_its_line_and_gives_a_circuit(page, server, tmp_path):
    page.goto(server.address)
    field(page, "Start from").select_option("pde-burgers")
    press(page, "New equation")
    text = (editor := field(page, "Problem file")).input_value()
    editor.fill(text.replace("-sin", "-sn"))
    expect(page.locator("#problem-message")).to_contain_text("Line 12: ")
    editor.fill(text.replace("0.1*u_xx", "0.2*u_xx"))
    editor.press("Control+Enter")
    expect(page.locator(f"{CURRENT} .verdict.good")).to_contain_text("Converged.")
    page.wait_for_selector(".what-if .chart svg")
    assert page.locator("figure img").evaluate("picture => picture.naturalWidth") > 500
    (tmp_path / "own.toml").write_text(downloaded(page, "Problem file"))
    assert downloaded(page, "Circuit (QASM)") == qpinn.solve(tmp_path / "own.toml").circuit(t=0.5, x=-0.4).to_qasm()
    (report := tmp_path / "report.html").write_text(downloaded(page, "Report"), "utf-8")
    page.goto(report.as_uri())
    page.wait_for_selector(".chart svg")
    assert page.title() == "u_t + u*u_x = 0.2*u_xx"


def test_a_solve_shows_its_progress_and_is_cancelled(page, server):
    work = server.new("solve", SLOW_EXAMPLE, tol="1e-12")
    page.goto(work.address)
    press(page, "Solve")
    expect(page.locator(".progress")).not_to_be_empty()
    page.reload()
    press(page, "Cancel")
    expect(page.get_by_role("status")).to_have_text("Cancelled.")
    assert not (work.folder / "results").exists()


def test_work_is_listed_renamed_reopened_and_deleted(page, server):
    page.goto(server.address)
    press(page, "New plan")
    field(page, "Title").fill("The Okafors")
    field(page, "Age").fill("41")
    # At once, before the pause after which typing is saved.
    page.go_back()
    press(page, "Rename The Okafors")
    page.keyboard.type(HOSTILE)
    page.keyboard.press("Enter")
    page.get_by_role("link", name=HOSTILE).click()
    expect(field(page, "Age")).to_have_value("41")
    (other := page.context.new_page()).goto(server.address)
    press(other, f"Delete {HOSTILE}")
    press(other, "Delete")
    expect(other.get_by_role("link", name=HOSTILE)).to_have_count(0)
    expect(page.locator("#trouble")).to_contain_text("no longer in the folder")


def test_two_tabs_share_their_changes_and_overwrite_none(page, server):
    work = server.new("plan", **RETIREE)
    page.goto(work.address)
    (other := page.context.new_page()).goto(work.address)
    field(other, "Age").fill("71")
    expect(field(page, "Age")).to_have_value("71")
    page.route("**/works/**", lambda route: route.abort())
    expect(page.locator("#trouble")).to_be_visible()
    field(page, "Savings").fill("1m")
    field(page, "Pension a year").fill("30k")
    field(other, "Savings").fill("2m")
    work.when(lambda state: state["values"]["wealth"] == "2m")
    page.unroute("**/works/**")
    expect(page.locator("#wealth-message")).to_contain_text("changed elsewhere to \u201c2m\u201d")
    expect(field(page, "Savings")).to_have_value("1m")
    expect(field(other, "Pension a year")).to_have_value("30k")
    press(page, "Keep what I typed")
    expect(field(other, "Savings")).to_have_value("1m")


def test_nothing_is_lost_when_the_server_is_killed(page, tmp_path):
    with Server(tmp_path) as first:
        work = first.new("plan", **RETIREE)
        work.solve()
        page.goto(work.address)
        page.wait_for_selector(".tip")
        first.process.kill()
    field(page, "Savings").fill("600k")
    expect(page.locator("#trouble")).to_contain_text("qpinn has stopped")
    with Server(tmp_path, first.port) as second:
        page.goto(second.address)
        page.get_by_role("link", name="New plan").click()
        assert row(page, "Savings", f"{CURRENT} .change") == ["500k", "600k"]
