"""The distribution as users install it, and the rules of the architecture."""

import ast
import re
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

import ctopt
import ocp

ROOT = Path(__file__).parents[2]
LAYERS = {
    "ctopt": [
        *("_kernels", "_tally", "_arrays", "_problem", "_tracer", "_kkt"),
        *("_certificate", "_results", "_strategies", "_interfaces"),
    ],
    "ocp": [
        *("_kernels", "_arrays", "_model", "_transcription", "_accuracy"),
        *("_solving", "_curves", "_solution", "_api", "_loading"),
    ],
}


def run(*command, cwd):
    done = subprocess.run([str(part) for part in command], cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("route", ["archive", "git"])
def test_the_readmes_first_snippet_runs_when_installed(route, tmp_path, monkeypatch):
    """The new environment borrows this one's dependencies, but not its copy of the project."""
    monkeypatch.setenv("CFLAGS", "-O0")  # which compiles in a quarter of the time
    monkeypatch.delenv("PYTHONPATH", raising=False)
    source, offline = tmp_path / "source", ["--no-deps", "--no-build-isolation", "--no-index"]
    for name in (*LAYERS, "backend"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", "*.so", "*.pyd"))
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    venv.create(tmp_path / "env", symlinks=sys.platform != "win32")
    python = tmp_path / "env" / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    packages = Path(run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))", cwd=tmp_path).strip())
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    if route == "archive":
        run(
            python,
            "-c",
            "import sys; sys.path[0] = 'backend'; import ctopt_backend as b; b.build_sdist('..')",
            cwd=source,
        )
        run(python, "-m", "pip", "wheel", *offline, next(tmp_path.glob("ctopt_ocp-*.tar.gz")), cwd=tmp_path)
        requirement = next(tmp_path.glob("ctopt_ocp-*.whl"))
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
        for arguments in ["init"], ["add", "."], [*identity, "commit", "-m", "Snapshot"]:
            run("git", *arguments, cwd=source)
        requirement = f"git+{source.as_uri()}"
    run(python, "-m", "pip", "install", "--ignore-installed", *offline, requirement, cwd=tmp_path)
    snippet = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    printed = run(python, "-c", snippet + "\nprint(ocp.__file__)", cwd=tmp_path)
    assert "converged" in printed
    assert str(packages) in printed
    assert all((packages / name / "py.typed").exists() for name in LAYERS)


@pytest.mark.skipif(sys.platform == "win32", reason="setuptools finds the compiler there")
@pytest.mark.parametrize(("compiler", "expected"), [(sys.executable, "[]"), ("no-such-compiler", "ziglang")])
def test_the_build_asks_for_a_compiler_only_where_there_is_none(compiler, expected, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    program = "import ctopt_backend; print(ctopt_backend.get_requires_for_build_wheel())"
    assert expected in run(sys.executable, "-B", "-c", program, cwd=ROOT / "backend")


def test_a_build_without_pythons_headers_says_what_to_install():
    program = "import sys, sysconfig, runpy; sysconfig.get_path = lambda *_, **__: 'nowhere'; "
    program += "sys.argv = ['setup.py', 'build_ext']; runpy.run_path('setup.py')"
    done = subprocess.run([sys.executable, "-B", "-c", program], cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode and "-dev on Debian" in done.stderr


def test_a_copy_that_is_not_compiled_says_so(tmp_path):
    shutil.copytree(ROOT / "ctopt", tmp_path / "ctopt", ignore=shutil.ignore_patterns("__pycache__", "*.so", "*.pyd"))
    done = subprocess.run(
        [sys.executable, "-c", "import ctopt"], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert "has not been compiled" in done.stderr


def test_importing_ctopt_loads_no_part_of_scipy_and_no_plots(tmp_path):
    loaded = run(sys.executable, "-c", "import sys, ctopt; print(*sys.modules)", cwd=tmp_path).split()
    assert not {"scipy.linalg", "scipy.sparse", "scipy.optimize", "matplotlib"} & set(loaded)


@pytest.mark.parametrize("package", LAYERS)
def test_imports_run_one_way(package):
    layers = LAYERS[package]
    for file in (ROOT / package).rglob("*.py"):
        parts = file.relative_to(ROOT / package).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module and parts[0] in layers:
                assert layers.index(node.module.split(".")[0]) <= layers.index(parts[0]), file
            elif isinstance(node, ast.ImportFrom) and not node.level:
                assert node.module.split(".")[0] not in LAYERS, file
            elif isinstance(node, ast.Import) and package == "ctopt":
                assert "ocp" not in [alias.name for alias in node.names], file
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "ctopt":
                assert node.attr in ctopt.__all__, file


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    for module in ctopt, ocp:
        for name in module.__all__:
            item = getattr(module, name)
            own = [base for base in getattr(item, "__mro__", ()) if base.__module__.split(".")[0] in LAYERS]
            members = [member for base in own for member in (*vars(base), *getattr(base, "__annotations__", ()))]
            for word in [name, *(member for member in members if member.islower() and not member.startswith("_"))]:
                assert re.search(rf"`[^`]*\b{word}\b[^`]*`", page), f"{module.__name__}.{name}: {word}"
