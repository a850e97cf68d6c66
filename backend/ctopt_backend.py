"""setuptools' build back end, which also asks for a C compiler, as a wheel, where the machine has none."""

import os
import shlex
import shutil
import sysconfig
from typing import Any

from setuptools.build_meta import *  # noqa: F403


def has_compiler() -> bool:
    """On Windows, setuptools finds Microsoft's by itself, and says how to get it."""
    command = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    return os.name != "posix" or shutil.which(shlex.split(command)[0]) is not None


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    return [] if has_compiler() else ["ziglang>=0.13"]


get_requires_for_build_editable = get_requires_for_build_wheel
