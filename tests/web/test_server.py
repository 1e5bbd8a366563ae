"""The app's server, as any client sees it."""

import json
import shlex
import signal
import socket
from pathlib import Path

import pytest
from serving import RETIREE, SLOW_EXAMPLE, Server, Work, prices

from qpinn import limits


@pytest.mark.parametrize("path", ["/", "/plotly.js", "/works"])
def test_only_the_users_own_page_is_answered(server, path):
    own = f"localhost:{server.port}"
    assert server.request("GET", path)[0] == 200
    assert server.request("GET", path, headers={"Host": own, "Origin": f"http://{own}"})[0] == 200
    for token in ("", server.token[:-1], "\u00e9"):
        assert server.request("GET", path, token=token)[0] == 403
    others = [{"Host": f"rebound.test:{server.port}"}, {"Origin": "http://other.test"}, {"Origin": "null"}]
    for headers in [*others, {"Origin": f"http://127.0.0.1:{server.port + 1}"}]:
        assert server.request("GET", path, headers=headers)[0] == 403


def test_it_listens_on_one_loopback_address_and_says_if_its_port_is_taken(server, run):
    assert server.address.startswith("http://127.0.0.1:")
    if (sockets := Path("/proc/net/tcp")).exists():
        listening = [row[1] for row in map(str.split, sockets.read_text().splitlines()) if row[3] == "0A"]
        assert [each for each in listening if each.endswith(f":{server.port:04X}")] == [f"0100007F:{server.port:04X}"]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        refused = run("serve", "--no-browser", "--port", taken.getsockname()[1])
    assert (refused.status, refused.out) == (2, "")
    assert "Choose another" in refused.err


def test_no_request_reaches_past_the_folder(server):
    work, outside = server.new("allocate"), server.folder.parent / "outside"
    outside.mkdir()
    (outside / "problem.toml").write_text(prices())
    (server.folder / "link").symlink_to(outside)
    for name in ("link", "..%2Foutside", "%2E%2E", ".deleted"):
        assert server.request("GET", f"/works/{name}")[0] in (404, 405)
        assert server.request("DELETE", f"/works/{name}")[0] in (404, 405)
    for name in ("../../x.csv", str(outside / "x.csv"), "..", "a\\b.csv", "", ".qpinn-files", "a\0b", "x" * 300):
        assert server.request("PUT", f"{work.path}/data", b"1", name=name)[0] == 400
    for name in ("work.json", "..%2F..%2Foutside%2Fproblem.toml"):
        assert server.request("GET", f"{work.path}/downloads/{name}")[0] in (400, 404)
    for path in (str(outside / "problem.toml"), "../../outside/problem.toml"):
        assert work.change(rate=path, files=[path])["refused"].keys() == {"rate", "files"}
        work.ask("DELETE", "/data", name=path)
    (work.folder / "data").symlink_to(outside)
    assert server.request("PUT", f"{work.path}/data", b"1", name="x.csv")[0] == 400
    assert [each.name for each in outside.iterdir()] == ["problem.toml"]
    assert "outside" not in (work.folder / "mandate.toml").read_text()


def test_large_and_malformed_requests_are_refused(server):
    work = server.new("allocate")
    claimed = {"Content-Length": str(limits.MAX_UPLOAD_BYTES + 1)}
    status, answer = server.request("PUT", f"{work.path}/data", headers=claimed, name="large.csv")
    assert (status, "200 MB" in answer["error"]) == (413, True)
    for body in (b"[", b"[]", b"\xff", {"horizon": 3}, b"[" * 100_000):
        assert server.request("PATCH", work.path, body)[0] == 400
    edits = {"horizon": ["10", 3], "limits": [[], ["a"]], "careful": [True, "no"], "nothing": ["", ""]}
    assert work.ask("PATCH", body=edits)["refused"].keys() == edits.keys()
    for body in ({"task": "nothing"}, {"task": []}, {"task": "solve", "example": "../heston"}):
        assert server.request("POST", "/works", body)[0] == 400
    assert work.change(title="\ud800\0")["values"]["title"] == "??"


@pytest.mark.parametrize(
    ("task", "values", "key"),
    [
        ("plan", RETIREE | {"expenses": [["roof", "30k", "once", "75", ""]], "expect.stocks": "5%"}, "spending"),
        ("allocate", {"groups": [["risky", "stocks, gold"]], "limits": [["risky <= 30%"]], "backtest": False}, "risk"),
        ("solve", {"tol": "1e-4", "at": "x=0.25"}, "error_estimate"),
    ],
)
def test_the_command_that_is_shown_gives_the_same(server, run, task, values, key):
    work = server.new(task, **values)
    if task == "allocate":
        work.ask("PUT", "/data", prices().encode(), name="it's mine.csv")
        assert server.request("PUT", f"{work.path}/data", b"other", name="it's mine.csv")[0] == 400
    state = work.solve()
    assert (state["isConverged"], state["mistake"]) == (True, None)
    first, *_ = [run(*shlex.split(command)[1:], "--json").json for command in state["commands"]]
    assert first[key] == work.summary()[key]
    assert Path(first["solution"]).read_bytes() == work.ask("GET", "/downloads/solution.json")
    assert str(server.folder).encode() not in work.ask("GET", "/downloads/report.html")
    if task == "solve":
        assert "x=0.25" in state["commands"][1]
        assert Path("circuit.qasm").read_bytes() == work.ask("GET", "/downloads/circuit.qasm")


def test_a_default_that_is_typed_counts_as_a_change_and_nominal_returns_are_pointed_out(server):
    work = server.new("plan", **RETIREE)
    work.solve()
    work.change(rate="1.5%", inflation="2%")
    (warning,) = work.at_rest()["warnings"]
    assert (warning["field"], "taken off them" in warning["message"]) == ("inflation", True)
    assert "<td>Inflation</td><td>2% (assumed)</td><td>2%</td>" in work.ask("GET", "/panes/change")["html"]


def test_a_systems_other_unknown_has_its_circuit(server, run):
    work = server.new("solve", "pde-predator-prey", field="foxes")
    for command in work.solve()["commands"]:
        assert run(*shlex.split(command)[1:]).status == 0
    assert Path("circuit.qasm").read_bytes() == work.ask("GET", "/downloads/circuit.qasm")
    assert "This circuit computes foxes at t = 5" in work.ask("GET", "/panes/results")["html"]


def test_an_answer_to_earlier_input_is_never_stored_or_offered(server):
    work = server.new("plan", **RETIREE)
    work.solve()
    first = work.summary()["spending"]
    work.change(wealth="900k")
    work.when(lambda state: state["status"] != "waiting")
    # By hand, so that only the check before the result is stored can notice.
    file = work.folder / "household.toml"
    file.write_text(file.read_text().replace("900k", "250k"))
    work.at_rest()
    assert work.summary()["spending"] < 0.8 * first
    state = work.change(wealth="plenty")
    assert (state["isCurrent"], state["headline"], state["downloads"]) == (False, None, ["household.toml"])
    assert server.request("GET", f"{work.path}/downloads/report.html")[0] == 400
    assert server.request("POST", f"{work.path}/keep")[0] == 400
    assert work.at_rest()["mistake"]["field"] == "wealth"


def test_the_queue_has_a_limit_and_cancel_frees_it(server):
    count = limits.MAX_RUNNING_SOLVES + limits.MAX_WAITING_SOLVES
    *works, last = [server.new("solve", SLOW_EXAMPLE) for _ in range(count + 1)]
    states = [work.ask("POST", "/solve") for work in works]
    assert [state["status"] for state in states[2:]] == ["waiting"] * limits.MAX_WAITING_SOLVES
    assert "are waiting already" in last.ask("POST", "/solve")["mistake"]["message"]
    assert {work.ask("POST", "/cancel")["status"] for work in reversed(works)} == {"cancelled"}
    for work in (*works, last):
        assert not (work.folder / "results").exists()
        work.ask("DELETE")
    assert server.new("solve").solve()["isConverged"]


def test_a_solve_that_falls_short_says_so(server):
    work = server.new("solve")
    work.change(problem=work.ask("GET")["values"]["problem"].replace("0.1*u_xx", "0.1*u_xx + 20*u^2"), tol="1e-3")
    state = work.solve()
    assert (state["isConverged"], state["headline"].partition(":")[0]) == (False, "Not converged")
    assert "Not converged." in work.ask("GET", "/panes/results")["html"]


def test_files_written_by_hand_open_and_keep_their_other_keys(server):
    (folder := server.folder / "The Smiths").mkdir(parents=True)
    text = '# Mine\nage = 70\nwealth = 5e5\nlast-age = 90\nexpense = "roof=30k@75"\nassets = ["stocks"]\n'
    (folder / "household.toml").write_text(text)
    work = Work(server, "The%20Smiths")
    state = work.change(pension="20k")
    assert state["values"]["expenses"] == [["roof", "30k", "once", "75", ""]]
    assert (state["values"]["title"], state["values"]["last_age"], state["otherKeys"]) == (
        "The Smiths",
        "90",
        ["assets"],
    )
    assert (folder / "household-edited-1.toml").read_text() == text
    work.solve()
    assert list(work.summary()["allocation"]) == ["stocks"]
    (folder / "results/record.json").write_text("{")
    (folder / "household.toml").write_text("age = ")
    status, answer = server.request("GET", work.path)
    assert (status, "not valid TOML" in answer["error"]) == (400, True)
    work.ask("DELETE")
    assert "The Smiths" not in json.dumps(server.request("GET", "/works")[1])
    assert len(list(server.folder.glob(".deleted/The Smiths-*/household-edited-1.toml"))) == 1


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_the_workers_end_with_the_server(tmp_path, number, status):
    with Server(tmp_path) as server:
        work = server.new("solve", SLOW_EXAMPLE, tol="1e-12")
        work.ask("POST", "/solve")
        work.when(lambda state: state["status"] == "running")
        server.process.send_signal(number)
        assert server.process.wait(30) == status
    assert not (work.folder / "results").exists()
