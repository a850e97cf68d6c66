"""The released commits. Each has the public tests that need not pass any longer, with the reason."""

RELEASES: dict[str, dict[str, str]] = {
    "595ab9b": {
        "tests/ctopt/test_casadi_front_ends.py::test_compare_reports_a_true_disagreement": (
            "it needs a wrong answer, which a loose tol no longer gives"
        ),
        "tests/ctopt/test_files.py::test_bad_files_get_clear_errors": "it takes format version 2 for a future one",
        "tests/ctopt/test_pyomo.py::test_what_cannot_be_solved_is_named[add_time": (
            "it expects the refusal of a model that is now solved"
        ),
        "tests/ctopt/test_run.py::test_max_time": "it expects a step after the time is up",
        "tests/ctopt/test_successive.py::test_the_papers_starts[x01-": (
            "it pins a detour to the same answer, which Successive(fold=0) still takes"
        ),
        "tests/ocp/test_accuracy.py::test_a_sweep_through_the_events_of_a_path_constraint": (
            "it expects an event for each node of the mesh, where the problem has two"
        ),
    },
    "b4f2f66": {
        "tests/ctopt/test_files.py::test_bad_files_get_clear_errors": "it takes format version 3 for a future one",
        "tests/ctopt/test_simultaneous.py::test_a_cost_unit_from_a_steep_start_is_renewed_once_it_hides_the_slope": (
            "it pins the private steps by which the same minimum was reached"
        ),
    },
}
