"""Each script prints its answer as its last line. With --compare that is IPOPT's, and else ctopt's."""

import os
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

AGREE = 1e-4
# The IPOPT in CasADi's wheel does not solve its last problem, so it is held to the answer that its notebook shows.
PUBLISHED = {"idaes_hda": 438839.898426286}


def run(script, *switches):
    with TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "ctopt", *switches, script]
        done = subprocess.run(
            command, capture_output=True, text=True, cwd=folder, env=os.environ | {"MPLBACKEND": "Agg"}
        )
    if done.returncode:
        sys.exit(f"{script.name} failed:\n{done.stderr[-3000:]}")
    return np.array(done.stdout.splitlines()[-1].split(), float), done.stderr


def main(names):
    scripts, worst = sorted(Path(__file__).parent.resolve().glob("with_*.py")), 0.0
    for script in scripts:
        if (name := script.stem.removeprefix("with_")) not in (names or [name]):
            continue
        (ours, _), (theirs, table) = run(script), run(script, "--compare")
        theirs = PUBLISHED.get(name, theirs)
        difference = np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1.0))
        summary = re.findall(r"The solvers agree on .*", table)[-1]
        print(f"{name:12} differs by {difference:.0e}. {summary}", flush=True)
        worst = max(worst, np.nan_to_num(difference, nan=np.inf))
    sys.exit(f"An answer differs from IPOPT's by more than {AGREE:g}." if worst > AGREE else 0)


if __name__ == "__main__":
    main(sys.argv[1:])
