"""The layout of the package, and the examples in the manual."""

import ast
import re

import pytest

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
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_before_it(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    for path in (ROOT / "jaxsir" / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxsir."):
                assert node.module.split(".")[1] in allowed, path.name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")
def test_the_python_in_the_manual_runs(page, capsys):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(code, page.name, "exec"), {})
    assert capsys.readouterr().out
