"""Loops over numbers, which Cython compiles. They decide nothing: the strategies that call them are plain Python.

Each public function checks the types and sizes of its arrays, through door.pxd, before it touches their memory.
Indices are checked and copied once, when an object is made. Whatever can take long releases the GIL.
"""

from importlib.util import find_spec

if (_spec := find_spec(".vectors", __name__)) is None or str(_spec.origin).endswith(".py"):
    raise ImportError("This copy of ctopt has not been compiled. Run `pip install --editable .` in its folder.")
