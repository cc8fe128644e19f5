"""Private names of Keras and TensorFlow are used in `keras_compat.py` alone."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "seizure_tf"
# lint-imports keeps Keras out of the other packages.
USING_KERAS = ("cli", "papers", "evaluation", "export", "training", "runs", "models", "layers")
PYTHONS_OWN = {"_asdict", "_exit", "_fields", "_make", "_replace"}
PRIVATE_MODULE = re.compile(r"(keras\.src|(tensorflow|tf)(\.lite)?\.(python|core|compiler))\b")


def private_names(source):
    """The private modules, and the private attributes that the source uses without defining them."""
    used, defined = set(), set(PYTHONS_OWN)
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(value=ast.Name("self"), attr=name, ctx=ast.Store()):
                defined.add(name)
            case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(attr=name):
                used |= {name, ast.unparse(node)}
            case ast.Call(ast.Name("getattr" | "hasattr" | "setattr"), [_, ast.Constant(name), *_]):
                used.add(name)
            case ast.Import(names=names):
                used |= {alias.name for alias in names}
            case ast.ImportFrom(module=module, names=names):
                used |= {f"{module}.{alias.name}" for alias in names}
    return {n for n in used - defined if re.fullmatch(r"_[^\W_]\w*", n) or PRIVATE_MODULE.match(n)}


@pytest.mark.parametrize(
    "source",
    [
        "from keras.src.ops import nn",
        "from tensorflow import python",
        "import tensorflow.python.util",
        "keras.src.backend",
        "model._flatten_layers()",
        "self._inbound_nodes",
        "getattr(tensor, '_keras_mask', None)",
    ],
)
def test_a_private_name_is_found(source):
    assert private_names(source)


def test_no_other_file_uses_a_private_name():
    files = [PACKAGE / "backend.py", *(f for name in USING_KERAS for f in (PACKAGE / name).rglob("*.py"))]
    found = {str(file.relative_to(PACKAGE)): private_names(file.read_text("utf-8")) for file in files}
    assert len(found) > 20
    assert {file: names for file, names in found.items() if names} == {}
