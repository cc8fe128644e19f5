"""An exported model as a .h and .c pair, for microcontrollers."""

from collections.abc import Iterable
from pathlib import Path

from seizure_tf.export.micro.c_text import identifier, literal
from seizure_tf.export.micro.needs import arena_bytes, check_runs_on_micro, resolver_methods
from seizure_tf.export.serialize import read_graph
from seizure_tf.exported.metadata import Metadata, own_metadata

_BYTES_A_LINE = 16

_HEADER = """\
/* Written by seizure-tf for TFLite Micro. Research software, not a medical device.{notes} */
#ifndef {NAME}_H
#define {NAME}_H

#include <stddef.h>

/* Input: float [1][N_TIMES][N_CHANS] in microvolts. Output: float [1][N_CLASSES], probabilities. */
{constants}

/* An upper estimate. MicroInterpreter::arena_used_bytes() gives the need on your board. */
#define {NAME}_ARENA_BYTES {arena_bytes}

/* For a tflite::MicroMutableOpResolver<{NAME}_N_OPS>. */
#define {NAME}_N_OPS {n_ops}
#define {NAME}_REGISTER_OPS(resolver) \\
  do {{ \\
{registrations}
  }} while (0)

#ifdef __cplusplus
extern "C" {{
#endif

extern const unsigned char {name}_data[]; /* the .tflite file, aligned to 16 bytes */
extern const size_t {name}_size;
{declarations}

#ifdef __cplusplus
}}
#endif

#endif
"""

_SOURCE = """\
/* Written by seizure-tf. */
#include "{name}.h"

{definitions}
const size_t {name}_size = {size};

#if defined(__cplusplus)
alignas(16)
#elif defined(__GNUC__)
__attribute__((aligned(16)))
#else
_Alignas(16)
#endif
const unsigned char {name}_data[] = {{
{data}
}};
"""


def c_source_files(flatbuffer: bytes, tflite_path: Path) -> dict[Path, str]:
    """The text of the .h and the .c file, by their paths beside the .tflite file. Writes nothing.

    The files and their symbols take the model file's name, with `_` for what C does not allow. Raises an
    InputError that names the operator if TFLite Micro cannot run the model.
    """
    metadata, graph = own_metadata(flatbuffer, tflite_path), read_graph(flatbuffer)
    check_runs_on_micro(graph, f"{metadata.model} in {metadata.precision}")
    name, methods = identifier(tflite_path.stem), resolver_methods(graph)
    lists = {f"{name}_classes[{name.upper()}_N_CLASSES]": metadata.classes}
    if metadata.channels:
        lists[f"{name}_channels[{name.upper()}_N_CHANS]"] = metadata.channels
    header = _HEADER.format(
        name=name,
        NAME=name.upper(),
        notes="".join(f"\n * {note}" for note in _notes(metadata)),
        constants="\n".join(f"#define {name.upper()}_{key} {value}" for key, value in _constants(metadata)),
        arena_bytes=arena_bytes(graph),
        n_ops=len(methods),
        registrations="\n".join(f"    (resolver).{method}(); \\" for method in methods),
        declarations="\n".join(f"extern const char *const {array};" for array in lists),
    )
    lines = (flatbuffer[start : start + _BYTES_A_LINE] for start in range(0, len(flatbuffer), _BYTES_A_LINE))
    source = _SOURCE.format(
        name=name,
        definitions="\n".join(
            f"const char *const {array} = {{{', '.join(map(literal, texts))}}};"
            for array, texts in lists.items()
        ),
        size=len(flatbuffer),
        data="\n".join(f"  0x{line.hex(',').replace(',', ', 0x')}," for line in lines),
    )
    return {tflite_path.with_name(f"{name}.h"): header, tflite_path.with_name(f"{name}.c"): source}


def _notes(metadata: Metadata) -> Iterable[str]:
    if metadata.simulated:
        yield "This model was trained on simulated EEG only."
    if metadata.conditioning:
        yield "It expects a conditioned signal: `seizure-tf inspect` shows the filters to run first."


def _constants(metadata: Metadata) -> Iterable[tuple[str, object]]:
    yield "N_TIMES", metadata.n_times
    yield "N_CHANS", metadata.n_chans
    yield "N_CLASSES", len(metadata.classes)
    yield "SFREQ_HZ", f"{float(metadata.sfreq)!r}f"
    if metadata.threshold is not None:
        yield "THRESHOLD", f"{float(metadata.threshold)!r}f"
