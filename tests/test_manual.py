"""Every code block of the manual runs, in order, in an empty folder for each page."""

import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

BLOCK = re.compile(r"^```(\w*)(?: title=\"(.+?)\")?\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_line(line, command):
    program, *words = shlex.split(line, comments=True)
    if program == "jaxsir":
        status, output, errors = command(" ".join(words))
    elif program == "make":
        # These set up an environment or run the tests, which `.ci/run` does for real.
        done = subprocess.run(["make", "-n", *words], cwd=ROOT, capture_output=True, text=True)
        status, output, errors = done.returncode, done.stdout, done.stderr
    else:
        assert program == "python", line
        with socket.create_server(("127.0.0.1", 0)) as free:
            words = [word.replace(":7777", f":{free.getsockname()[1]}") for word in words]
        done = subprocess.run([sys.executable, *words], capture_output=True, text=True, timeout=300)
        status, output, errors = done.returncode, done.stdout, done.stderr
    assert status == 0, errors
    assert output


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")
@pytest.mark.thorough
def test_every_code_block_runs(page, command, capsys, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    names, blocks = {}, BLOCK.findall(page.read_text())
    assert 2 * len(blocks) == page.read_text().count("```")
    for language, title, code in blocks:
        if title:
            Path(title).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
            assert capsys.readouterr().out
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                run_line(line, command)
        else:
            assert language == "text", "Output and notation are marked as text."


@each_page
def test_every_link_leads_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in slugs, (path, anchor)
