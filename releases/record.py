"""The released commits. Each has the public tests that need not pass any longer, with the reason."""

RELEASES: dict[str, dict[str, str]] = {
    "595ab9b": {},
    "b4f2f66": {},
}
