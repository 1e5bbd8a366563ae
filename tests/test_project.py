"""Promises of the project as a whole: its layering, its public names, its stored files and its manual."""

import ast
import inspect
import re
import shlex
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
import reference

import qpinn

ROOT = Path(__file__).parent.parent
LAYERS = [
    "values",
    "tables",
    "polynomials",
    "circuits",
    "formulas",
    "models",
    "problems",
    "solution",
    "solving",
    "training",
    "pde",
    "portfolio",
    "verification",
    "market_data",
    "calibration",
    "allocation",
    "planning",
    "reports",
    "catalogue",
    "studies",
    "api",
    "web",
    "cli",
]
SOLVER_LAYERS = ["adaptivity", "stepping", "truncation", "pieces", "fitting", "grids", "methods"]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/**/*.md")])


def test_imports_point_one_way():
    for path in (ROOT / "src/qpinn").rglob("*.py"):
        layer = path.relative_to(ROOT / "src/qpinn").parts[0].removesuffix(".py")
        modules = [
            node.module for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        used = {module.split(".")[1] for module in modules if module.startswith("qpinn.")}
        above = LAYERS[LAYERS.index(layer) + 1 :] if layer in LAYERS else [] if layer.startswith("__") else LAYERS
        assert not used & set(above), path


def imports_of_modules():
    """Those within functions too."""
    found = {}
    for path in (ROOT / "src").rglob("*.py"):
        name = ".".join(path.relative_to(ROOT / "src").with_suffix("").parts)
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        found[name] = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    return found


def test_no_imports_go_in_a_circle():
    imports = imports_of_modules()
    assert len(list(TopologicalSorter(imports).static_order())) >= len(imports)


def test_the_solvers_folders_import_downward_and_no_method_imports_another():
    def folder(module):
        parts = module.split(".")
        return (SOLVER_LAYERS.index(parts[2]), parts[3]) if parts[1:2] == ["solving"] and len(parts) > 3 else None

    for module, used in imports_of_modules().items():
        for layer, name in filter(None, map(folder, used)) if (own := folder(module)) else ():
            assert layer <= own[0], module
            assert SOLVER_LAYERS[layer] != "methods" or name == own[1], module


def test_the_reference_describes_every_public_name_and_argument():
    listed = {name: reference.named(name)[1] for names in reference.GROUPS.values() for name in names.split()}
    assert {*qpinn.__all__, *qpinn.circuits.__all__} <= listed.keys()
    members = {
        f"{name}.{own}": getattr(listed[name], own) for name, all_ in reference.MEMBERS.items() for own in all_.split()
    }
    for name, thing in (listed | members).items():
        assert (text := inspect.getdoc(thing)), name
        if inspect.isfunction(thing):
            arguments = inspect.signature(thing).parameters.keys() - {"self"}
            assert arguments <= {*re.findall(r"\w+", text)}, name


@pytest.mark.parametrize(
    ("name", "point", "value"),
    [
        ("qpinn", {"t": 1, "x": 2, "sharpe": 0.2}, -0.0047105),
        ("utility", {"t": 0, "x": 1250000}, -8.43432e-9),
        ("pde", {"t": 0.5, "x": 1}, 0.906819),
    ],
)
def test_solutions_of_format_1_keep_their_meaning(name, point, value):
    assert qpinn.load(ROOT / f"tests/stored/{name}.json").value(point) == pytest.approx(value, rel=1e-3, abs=0)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_manuals_examples_run(page, run):
    """A toml block whose first line names a file is written there. Each line of an `output` block must have been
    printed by the commands before it. Blocks marked `text` are not run."""
    # The examples in docstrings take the import for granted.
    text, names, printed = page.read_text("utf-8"), {"qpinn": qpinn} if page.name == "python.md" else {}, []
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(code, names)
        elif language == "toml" and (title := re.match(r"# (\S+\.toml)", code)):
            Path(title[1]).write_text(code)
        elif language == "sh":
            printed = []
            for line in re.findall(r"^qpinn (.*)", code.replace("\\\n", ""), re.MULTILINE):
                outcome = run(*shlex.split(line, comments=True))
                assert outcome.status == 0, line
                printed += map(str.split, outcome.out.splitlines())
        elif language == "output":
            assert [line for line in code.splitlines() if line and line.split() not in printed] == []
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists()
