"""Each script prints its answer as its last line. With --compare that is IPOPT's, and else ctopt's."""

import os
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

AGREE = 1e-4
ONLY_BY_NAME = ("idaes_hda",)  # ctopt does not solve its last problem


def run(script, *switches):
    with TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "ctopt", *switches, script]
        done = subprocess.run(
            command, capture_output=True, text=True, cwd=folder, env=os.environ | {"MPLBACKEND": "Agg"}
        )
    if done.returncode:
        sys.exit(f"{script.name} failed:\n{done.stderr[-3000:]}")
    return np.array(done.stdout.splitlines()[-1].split(), float), done.stderr


def _is_chosen(name, names):
    return name in names if names else name not in ONLY_BY_NAME


def main(names):
    scripts, worst = sorted(Path(__file__).parent.resolve().glob("with_*.py")), 0.0
    for script in [own for own in scripts if _is_chosen(own.stem.removeprefix("with_"), names)]:
        (ours, _), (theirs, table) = run(script), run(script, "--compare")
        difference = np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1.0))
        summary = re.findall(r"The solvers agree on .*", table)[-1]
        print(f"{script.stem.removeprefix('with_'):12} differs by {difference:.0e}. {summary}", flush=True)
        worst = max(worst, np.nan_to_num(difference, nan=np.inf))
    sys.exit(f"An answer differs from IPOPT's by more than {AGREE:g}." if worst > AGREE else 0)


if __name__ == "__main__":
    main(sys.argv[1:])
