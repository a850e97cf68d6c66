import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import ctopt

SAMPLES = Path(__file__).parents[1] / "data"
NAMES = {"x": ["$a_1$ ü", "_b"], "g": ["=1+1"]}


@pytest.fixture
def problem(family):
    """The samples of format version 1 were written from this problem."""
    return family(lambda x, y, p: ((x - p) ** 2 + y**2, [x - y]), [0, 0], 3, ubg=1, names=NAMES)


def test_a_result_comes_back_whole(problem, tmp_path):
    result = ctopt.solve(problem, "successive")
    result.save(tmp_path / "r", extra={"note": ["array", np.nan, {"float": np.arange(3)}]})
    loaded = ctopt.load(tmp_path / "r")
    assert str(loaded) == str(result)
    for name in ("x", "g", "lam_x", "lam_g", "lam_p", "p", "kind", "residuals", "x_names", "g_names"):
        assert np.array_equal(getattr(loaded, name), getattr(result, name))
    for ours, theirs in zip(loaded.stages, result.stages, strict=True):
        assert np.array_equal(ours.x, theirs.x)
        assert [repr(event) for event in ours.events] == [repr(event) for event in theirs.events]
    assert loaded.extra["note"][2]["float"].tolist() == [0, 1, 2]
    assert ctopt.solve(problem, warm_start=loaded).steps == 1
    with pytest.raises(ValueError, match="needs the problem"):
        loaded.sensitivity()


def test_a_failure_with_nan_is_saved(nlp, tmp_path):
    ctopt.solve(nlp(lambda x: (-1 - x**2) ** 0.5, [0])).save(tmp_path / "r")
    loaded = ctopt.load(tmp_path / "r")
    assert (loaded.status, loaded.kind, np.isnan(loaded.f)) == ("invalid_number", None, True)


def test_the_samples_of_version_1_open(problem):
    result = ctopt.load(SAMPLES / "result_v1.ctopt", problem.replace(p=0))
    assert [*result.x, result.f, *result.lam_g, *result.lam_p] == pytest.approx([2, 1, 2, 2, -2])
    assert (result.kind, list(result.x_names), result.stages[-1].events[-1].kind) == ("minimum", NAMES["x"], "target")
    assert result.sensitivity().ravel() == pytest.approx([0.5, 0.5])
    path = ctopt.load(SAMPLES / "path_v1.ctopt", problem)
    assert [(event.kind, event.name, event.p) for event in path.events] == [("release", "=1+1", pytest.approx(1))]
    assert path.at(2)[0].x == pytest.approx([1.5, 0.5])


def test_a_path_comes_back_whole(problem, tmp_path):
    path = ctopt.sweep(problem, "p", 0)
    path.save(tmp_path / "p")
    loaded = ctopt.load(tmp_path / "p")
    assert str(loaded) == str(path)
    assert all(np.array_equal(getattr(loaded, name), getattr(path, name)) for name in ("p", "x", "f", "is_minimum"))
    with pytest.raises(ValueError, match="needs the problem"):
        loaded.at(1)


def test_bad_files_get_clear_errors(tmp_path, nlp):
    good, target = (SAMPLES / "result_v1.ctopt").read_bytes(), tmp_path / "bad"
    for content, words in [(good[:cut], "truncated") for cut in (0, 1, 100, -10)] + [
        (b"x,y\n1,2\n", "not a ctopt file")
    ]:
        target.write_bytes(content)
        with pytest.raises(ValueError, match=words):
            ctopt.load(target)
    newer, hollow = {"format": "ctopt", "version": 99}, {"format": "ctopt", "version": 1}
    for name, document, words in (
        ("other", {}, "not a ctopt"),
        ("ctopt.json", newer, "newer"),
        ("ctopt.json", hollow, "damaged"),
    ):
        with zipfile.ZipFile(target, "w") as archive:
            archive.writestr(name, json.dumps(document))
        with pytest.raises(ValueError, match=words):
            ctopt.load(target)
    with pytest.raises(ValueError, match="the problem has"):
        ctopt.load(SAMPLES / "result_v1.ctopt", nlp(lambda x: x**2, [0]))


def test_a_failed_save_leaves_the_old_file(problem, tmp_path, monkeypatch):
    result, target = ctopt.solve(problem), tmp_path / "r"
    result.save(target)
    before = target.read_bytes()

    def full_disk(*arguments, **keywords):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        result.save(target)
    assert (target.read_bytes(), list(tmp_path.iterdir())) == (before, [target])


def test_names_stay_text_in_plots(family):
    problem = family(lambda x, y, p: x**4 - x**2 - p * x + y**2, [-1, 1], -1, names={"x": ["$\\bad{$", "_y"]})
    stages, curve = ctopt.solve(problem, "successive").plot(), ctopt.sweep(problem, "p", 1).plot("$\\bad{$")
    for figure in stages, curve:
        figure.canvas.draw()
    assert (stages.axes[1].get_xlabel(), curve.axes[0].get_ylabel()) == ("$\\bad{$",) * 2
    assert [line.get_linestyle() for line in curve.axes[0].lines[:3]] == ["-", "--", "-"]


def test_a_success_is_not_attached_to_another_problem(problem, tmp_path):
    ctopt.solve(problem).save(tmp_path / "r")
    with pytest.raises(ValueError, match="no solution of this problem"):
        ctopt.load(tmp_path / "r", problem.replace(ubg=0.5))


def test_every_damaged_byte_gives_the_result_or_a_clear_error(nlp, tmp_path):
    file, random = tmp_path / "result", np.random.default_rng(0)
    (result := ctopt.solve(nlp(lambda a: (a - 1) ** 4 + a, [3]))).save(file)
    whole, refused = file.read_bytes(), 0
    for place in random.integers(len(whole), size=1500).tolist():
        file.write_bytes(whole[:place] + bytes([random.integers(256)]) + whole[place + 1 :])
        try:
            assert ctopt.load(file).x == result.x
        except ValueError as error:
            assert str(error).startswith(str(file))
            refused += 1
    assert refused > 500


def test_sizes_are_checked_before_anything_is_allocated(nlp, tmp_path, monkeypatch):
    file, result = tmp_path / "result", ctopt.solve(nlp(lambda a: a**2, [3]))
    result.save(file)
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(tmp_path / "boast", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"(1,), }" + b" " * 11, b"(100000000000,), }"))
    with pytest.raises(ValueError, match="does not match its size"):
        ctopt.load(tmp_path / "boast")
    monkeypatch.setattr("ctopt._results.archive.MOST_BYTES", 100)
    for action in ctopt.load, result.save:
        with pytest.raises(ValueError, match="the limit is"):
            action(file)
