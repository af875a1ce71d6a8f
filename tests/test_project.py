"""The layout of the package, and its public names."""

import ast
import enum
import importlib
import inspect
import os

import pytest
import typer

import jaxsir
from jaxsir.cli.main import app
from tests.support import ROOT

LAYERS = [
    "numerics",
    "models",
    "data",
    "simulation",
    "likelihood",
    "mcmc",
    "interop",
    "analysis",
    "report",
    "cli",
]
MODULES = [jaxsir, *filter(inspect.ismodule, map(vars(jaxsir).get, jaxsir.__all__))]
PUBLIC = {
    f"{module.__name__}.{name}": vars(module)[name] for module in MODULES for name in module.__all__
}
# Only jaxsir makes these, so their constructors are not public.
RESULTS = [
    PUBLIC[f"jaxsir.{name}"]
    for name in (
        "Answers",
        "Calibration",
        "Check",
        "Estimate",
        "Fit",
        "Forecast",
        "Outbreak",
        "SimulationGrid",
    )
]
SNAPSHOT = ROOT / "tests" / "public_api.txt"


def imported(path):
    """The dotted name of everything that a file imports from jaxsir."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path.name} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (prefix + alias.name for alias in node.names)
            yield from (name for name in names if name.split(".")[0] == "jaxsir")


def test_every_folder_has_its_place_in_the_order():
    assert {path.parent.name for path in ROOT.glob("jaxsir/*/*.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_folder_imports_only_from_those_before_it(layer):
    allowed = tuple(f"jaxsir.{name}." for name in LAYERS[: LAYERS.index(layer) + 1])
    for path in (ROOT / "jaxsir" / layer).rglob("*.py"):
        assert [name for name in imported(path) if not f"{name}.".startswith(allowed)] == [], path


def test_the_experiments_import_only_public_names():
    for path in ROOT.glob("experiments/**/*.py"):
        assert set(imported(path)) <= {"jaxsir", *PUBLIC}, path


def signature(function):
    """Its names, kinds and defaults. Annotations print differently in each Python."""
    parameters = inspect.signature(function).parameters.values()
    kept = [each.replace(annotation=each.empty) for each in parameters if each.name[0] != "_"]
    return str(inspect.Signature([each for each in kept if each.name not in ("self", "cls")]))


def members(kind):
    """The fields, methods and properties that jaxsir gives a class."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("jaxsir")]
    names = {name for base in own for name in [*vars(base), *inspect.get_annotations(base)]}
    for name in sorted(name for name in names if not name.startswith(("_", "tree_", "pytree_"))):
        member = getattr(kind, name, None)
        if isinstance(member, enum.Enum):
            yield f"{name} = {member.value}"
        else:
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            yield name + (signature(member) if is_method else "")


def public_surface():
    for name, value in PUBLIC.items():
        if inspect.ismodule(value):
            assert importlib.import_module(name) is value
        elif inspect.isclass(value):
            is_built = not issubclass(value, (enum.Enum, Warning, *RESULTS))
            build = value.__init__ if inspect.isfunction(value.__init__) else value
            yield name + (signature(build) if is_built else "")
            yield from (f"{name}.{member}" for member in members(value))
        else:
            yield name + signature(value)
    for name, command in typer.main.get_command(app).commands.items():
        yield from sorted(f"jaxsir {name} {each.opts[0]}" for each in command.params)


def test_the_public_names_signatures_and_flags_are_those_of_the_snapshot():
    """A release may add lines, or arguments with defaults. It may not remove or change any."""
    surface = list(public_surface())
    if os.environ.get("UPDATE_SNAPSHOT"):
        SNAPSHOT.write_text("\n".join([*surface, ""]))
    assert surface == SNAPSHOT.read_text().splitlines()


def test_the_reference_pages_have_every_public_name_and_flag():
    api, cli = ((ROOT / "docs" / name).read_text() for name in ("api.md", "cli.md"))
    assert [
        name for name in PUBLIC if f"`{name.split('.')[-1]}`" not in api and f"`{name}`" not in api
    ] == []
    commands = typer.main.get_command(app).commands.values()
    flags = {each.opts[0] for command in commands for each in command.params}
    assert {flag for flag in flags if flag.startswith("--") and flag not in cli} == set()
