"""The user's own code: running the files that they name, and finding what a saved model refers to.

A saved model only names its custom classes and functions. They are looked up here, in code that the user has
run or asked to run. Nothing is imported because a model names it.
"""

import base64
import importlib.util
import inspect
import marshal
import os
import re
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

from seizure_tf.backend import start_tensorflow
from seizure_tf.errors import InputError, SeizureTfError
from seizure_tf.files import PathLike
from seizure_tf.keras_compat import all_layers
from seizure_tf.models.own.bytecode import Code, read_code

_modules: dict[tuple[Path, bytes], ModuleType] = {}
_named: dict[str, Any] = {}
"""Classes and functions of the files that were run, and of the models that were given as objects."""
_functions: dict[tuple[Any, ...], dict[bytes, tuple[CodeType, dict[str, Any]]]] = {}
"""The code and globals of their functions and lambdas, by `Code.outline` and then by `Code.instructions`."""


def python_file(path: PathLike) -> Path:
    file = Path(path).expanduser()
    if file.suffix != ".py" or not file.is_file():
        fault = "is not a .py file" if file.exists() else "does not exist"
        raise InputError(f"{file} {fault}. Give the Python file that defines your model or its layers.")
    return file.resolve()


def python_files(paths: Sequence[PathLike] | PathLike) -> tuple[Path, ...]:
    return tuple(map(python_file, [paths] if isinstance(paths, str | os.PathLike) else paths))


def run_file(path: PathLike) -> ModuleType:
    """Import a file, once, as a module that is not `__main__`. It may import the files beside it."""
    file = python_file(path)
    source = file.read_bytes()
    if (file, source) not in _modules:
        start_tensorflow()
        name = file.stem if file.stem.isidentifier() else "user_model"
        spec = importlib.util.spec_from_file_location(f"seizure_tf_user_{len(_modules)}_{name}", file)
        assert spec is not None
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        sys.path.append(str(file.parent))  # last, so that a user's keras.py or random.py hides nothing
        with blamed_on(f"{path} cannot be imported", file):
            code = compile(source, file, "exec", dont_inherit=True)
            exec(code, vars(module))
        _modules[file, source] = module
        _learn_functions(code, vars(module))
    module = _modules[file, source]
    _named.update({name: value for name, value in vars(module).items() if _is_part(value)})
    return module


def remember(model: Any) -> None:
    """Note the classes and functions of a model in memory, so that a saved copy of it opens here."""
    for layer in all_layers(model):
        for value in (layer, *vars(layer).values()):
            part = value if isinstance(value, FunctionType) else type(value)
            if isinstance(part, FunctionType) and part.__name__ == "<lambda>":
                _learn_functions(part.__code__, part.__globals__)
            elif _is_part(part) and not (part.__module__ or "").startswith("keras."):
                _named[part.__name__] = part


def _is_part(value: Any) -> bool:
    return isinstance(value, FunctionType) or (isinstance(value, type) and hasattr(value, "from_config"))


def find_class(name: str, module: str | None) -> type | None:
    """Among the files that were run, or else among the layers that this process has defined."""
    import keras

    if isinstance(_named.get(name), type):
        return _named[name]
    bases = (keras.Layer, keras.Initializer, keras.Regularizer, keras.constraints.Constraint)
    defined = [c for base in bases for c in _subclasses(base) if c.__name__ == name]
    own = [c for c in defined if not c.__module__.startswith("keras.")]
    return next((c for c in reversed(own) if c.__module__ == module), own[-1] if own else None)


def _subclasses(base: Any) -> Iterator[type]:
    for child in base.__subclasses__():
        yield child
        yield from _subclasses(child)


def find_function(name: str, module: str | None) -> Any:
    """Among the files that were run, in the running script, or among TensorFlow's arithmetic."""
    import tensorflow as tf

    if (module or "").startswith("tensorflow."):
        return getattr(tf.nn, name, None) or getattr(tf.math, name, None) or _named.get(name)
    in_script = getattr(sys.modules["__main__"], name, None)
    found = _named.get(name, in_script if getattr(in_script, "__module__", None) == "__main__" else None)
    return found if isinstance(found, FunctionType) else None


def find_lambda(stored: Any) -> FunctionType | None:
    """The user's own function for a Lambda's stored bytecode, which is only compared and never run.

    Bytecode from another Python is matched by its outline, if only one of the user's functions has it.
    Keras 2 stores a named function as bytecode too; that one may also be found by its name.
    """
    import keras

    with suppress(ValueError, TypeError):
        code, *values = _stored_lambda(stored)
        defaults, closure = (
            tuple(keras.saving.deserialize_keras_object(v, safe_mode=True) or ()) for v in values
        )
        alike = _functions.get(code.outline, {})
        if found := alike.get(code.instructions) or (len(alike) == 1 and next(iter(alike.values()))):
            return FunctionType(
                *found, argdefs=defaults or None, closure=tuple(map(CellType, closure)) or None
            )
        return None if closure else find_function(code.name, None)
    return None


def title_of_lambda(stored: Any, layer: str) -> str:
    with suppress(ValueError, TypeError):
        code = _stored_lambda(stored)[0]
        kind = "a lambda" if code.name == "<lambda>" else f"the function {code.name}"
        return f"{kind} in the layer {layer!r} ({code.place})"
    return f"a lambda in the layer {layer!r}, whose bytecode is damaged or from before Python 3.6"


def _stored_lambda(stored: Any) -> tuple[Code, Any, Any]:
    stored = dict(stored)
    encoded, defaults, closure = stored.get("value") or map(stored.get, ("code", "defaults", "closure"))
    return read_code(base64.b64decode(encoded)), defaults, closure


def _learn_functions(code: CodeType, namespace: dict[str, Any]) -> None:
    with suppress(ValueError):  # too long for a Lambda layer
        read = read_code(marshal.dumps(code))
        if code.co_flags & inspect.CO_NEWLOCALS:  # not the body of a module or a class
            _functions.setdefault(read.outline, {})[read.instructions] = code, namespace
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            _learn_functions(constant, namespace)


@contextmanager
def blamed_on(
    what: str, file: Path | None = None, fix: str = "Correct that, and try again."
) -> Iterator[None]:
    """Turn whatever the user's code raises into one message. Python still shows the cause's traceback."""
    try:
        yield
    except SeizureTfError:
        raise
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(file)]
        where = f" at line {frames[-1].lineno}" if frames else ""
        if isinstance(error, SystemExit):
            fix = 'Put what the script does under `if __name__ == "__main__":`.'
        raise InputError(f"{what}{where}: {in_a_line(error)}. {fix}") from error


def in_a_line(error: BaseException) -> str:
    """Keras's messages are coloured, and quote whole configurations."""
    text = re.sub(r"\x1b\[\d+m", "", str(error)).rpartition("Exception encountered: ")[2]
    text = " ".join(re.split(r"Arguments received by|Full object config", text)[0].split())
    return (f"{type(error).__name__}: " * (not isinstance(error, SeizureTfError)) + text[:400]).rstrip(". :")
