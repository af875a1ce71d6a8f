import sys

import pytest

from jaxsir.cli import main


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run a command in this process. Gives its exit status, standard output and standard error."""
    monkeypatch.setattr(main, "_keep_compiled_programs", lambda: None)
    monkeypatch.setattr(main, "_collect_garbage_rarely", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["jaxsir", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main.main()
        return (stop.value.code, *capsys.readouterr())

    return run
