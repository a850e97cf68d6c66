"""python -m releases [commit ...] [-- arguments for pytest]"""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

from .public import public_part
from .record import RELEASES

ROOT = Path(__file__).parents[1]


def passes(commit: str, arguments: list[str]) -> bool:
    """Whether all that the release shipped beside its packages still runs, with the working tree's packages."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        command = ["git", "archive", commit, "--", ".", ":!ctopt", ":!ocp", ":!tests/project/test_packaging.py"]
        with tarfile.open(
            fileobj=io.BytesIO(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout)
        ) as tar:
            tar.extractall(folder, filter="data")
        for file in folder.glob("tests/*/test_*.py"):
            source, left_out = public_part(file.read_text("utf-8"))
            file.write_text(source, "utf-8")
            for test in left_out:
                print(f"{commit}: {file.name}::{test} is left out, as it uses a private name")
        for test, reason in RELEASES[commit].items():
            print(f"{commit}: {test} is left out, as {reason}")
        pytest = [sys.executable, "-m", "pytest", "-q", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"]
        pytest += [f"--deselect={test}" for test in RELEASES[commit]]
        sys.stdout.flush()
        return (
            subprocess.run([*pytest, *arguments], cwd=folder, env=os.environ | {"PYTHONPATH": str(ROOT)}).returncode
            == 0
        )


def main() -> None:
    given = [*sys.argv[1:], "--"]
    commits, arguments = given[: given.index("--")] or list(RELEASES), given[given.index("--") + 1 : -1]
    if unknown := [commit for commit in commits if commit not in RELEASES]:
        sys.exit(f"{unknown[0]} is not a release. Those are {', '.join(RELEASES)}.")
    if failed := [commit for commit in commits if not passes(commit, arguments)]:
        sys.exit(f"The working tree breaks programs written for {' and '.join(failed)}.")


if __name__ == "__main__":
    main()
