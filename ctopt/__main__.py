"""python -m ctopt [--compare] script.py [arguments]"""

import argparse
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

from ._interfaces.patch import patch_ipopt
from ._interfaces.replacements import Replacements
from ._interfaces.survey import Survey


def main() -> None:
    parser = argparse.ArgumentParser("python -m ctopt", description="Run a script with ctopt in the place of IPOPT.")
    parser.add_argument("--compare", action="store_true", help="let IPOPT answer, and list both solvers' results")
    parser.add_argument("script", type=Path)
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="these go to the script").required = False
    given = parser.parse_args()
    if not given.script.is_file():
        parser.error(f"there is no file {given.script}")
    sys.argv = sys.argv[len(sys.argv) - len(given.arguments) - 1 :]
    sys.path[0] = str(given.script.resolve().parent)
    survey = Survey() if given.compare else None
    if survey:
        survey.watch(replacements := Replacements())
        if find_spec("pyomo"):
            from ._interfaces.pyomo_survey import watch

            watch(survey, replacements)
    else:
        patch_ipopt()
    try:
        runpy.run_path(str(given.script), run_name="__main__")
    finally:
        if survey:
            sys.stdout.flush()
            print(f"\n{survey}", file=sys.stderr)


if __name__ == "__main__":
    main()
