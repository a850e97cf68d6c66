"""The part of a file of tests that uses only public names."""

import ast
import re

_PRIVATE_MODULE = re.compile(r"(ctopt|ocp)\._")


def public_part(source: str) -> tuple[str, list[str]]:
    """The source without its private imports and all that depends on them, and the tests that are dropped."""
    kept = ast.parse(source).body
    private: set[str] = set()
    while tainted := [statement for statement in kept if _uses(statement, private)]:
        kept = [statement for statement in kept if statement not in tainted]
        private |= {name for statement in tainted for name in _defined(statement)}
    return ast.unparse(ast.Module(kept, [])), sorted(name for name in private if name.startswith("test_"))


def _uses(statement: ast.stmt, private: set[str]) -> bool:
    for node in ast.walk(statement):
        match node:
            case ast.ImportFrom(module=str(name)) | ast.Constant(value=str(name)) if _PRIVATE_MODULE.match(name):
                return True
            case ast.Name(id=name) | ast.arg(arg=name) if name in private:
                return True
            case ast.Attribute(value=owner, attr=name) if (
                re.match("_[a-z]", name) and getattr(owner, "id", "") != "self"
            ):
                return True
    return False


def _defined(statement: ast.stmt) -> list[str]:
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return [statement.name]
    if isinstance(statement, ast.ImportFrom):
        return [alias.asname or alias.name for alias in statement.names]
    return [node.id for node in ast.walk(statement) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)]
