"""Build the wheel, install it alone in a new environment, and run the README's first command."""

import json
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    build = [sys.executable, "-m", "build", "--outdir", folder, Path(__file__).parents[1]]
    subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
    venv.create(folder / "env", with_pip=True)
    (wheel,) = folder.glob("*.whl")
    subprocess.run(
        [folder / "env/bin/pip", "install", "--quiet", "--no-compile", wheel], check=True
    )
    command = [
        folder / "env/bin/jaxsir",
        "fit",
        "abakaliki",
        "--json",
        "--report",
        "abakaliki.html",
    ]
    output = subprocess.check_output(command, cwd=folder, env=os.environ | {"XDG_CACHE_HOME": name})
    page = (folder / "abakaliki.html").read_text(encoding="utf-8")

result = json.loads(output)
r0 = result["parameters"]["R0"]["mean"]
# The exact mean is 1.1679, and at an ESS of 1,000 five standard errors are 0.05.
if not result["converged"] or abs(r0 - 1.1679) > 0.05 or "<style>" not in page:
    sys.exit(f"The installed wheel gave a wrong fit, or a report with no style: {result}")
print(f"The installed wheel fits Abakaliki: R0 = {r0:.3f}")
