"""The whole detector in C: the sources in `c/` under the export's name, with their sizes and coefficients."""

import re
from importlib.resources import files

from seizure_tf.export.micro.c_text import array, defines, literal
from seizure_tf.export.micro.pipeline import Pipeline, Setting
from seizure_tf.export.micro.selftest import expected_results

# The sources are written for the name `eeg`.
_PREFIX = re.compile(r"\b(eeg(?=[_.*])|EEG(?=_))")

_CONFIG = """\
/* The detector's sizes and settings, written by seizure-tf. To change one, export again.{note} */
#ifndef EEG_CONFIG_H
#define EEG_CONFIG_H

#include <stdint.h>

{constants}

#ifdef __cplusplus
extern "C" {{
#endif

{declarations}

#ifdef __cplusplus
}}
#endif

#endif
"""


def detector_sources(pipeline: Pipeline, name: str) -> dict[str, str]:
    """The text of each file, by its name. The model's own pair is not among them."""

    def renamed(text: str) -> str:
        return _PREFIX.sub(lambda found: name if found[0] == "eeg" else name.upper(), text)

    folder = files("seizure_tf.export.micro") / "c"
    sources = {
        file.name: file.read_text("ascii") for file in folder.iterdir() if file.name.endswith((".c", ".h"))
    }
    sources["eeg_selftest.c"] = sources["eeg_selftest.c"].replace(
        "/* EXPECTED */", expected_results(pipeline)
    )
    tables = _tables(pipeline)
    state = Setting("STATE_BYTES", pipeline.state_bytes, "sizeof(eeg_detector) is at most this")
    sources["eeg_config.h"] = _CONFIG.format(
        note="\n * The model was trained on simulated EEG only." * pipeline.detector.model.metadata.simulated,
        constants="\n\n".join(
            f"/* {heading} */\n{defines(settings, 'EEG_')}"
            for heading, settings in {**pipeline.settings, "Memory": [state]}.items()
        ),
        declarations="\n".join(
            f"/* {meaning} */\nextern {declaration};" for declaration, meaning, _ in tables
        ),
    )
    written = {renamed(file): renamed(text) for file, text in sources.items()}
    # Only the declarations are renamed here, since a channel may be called EEG_1.
    definitions = [array(renamed(declaration), values) for declaration, _, values in tables]
    head = f'/* The coefficients, written by seizure-tf. */\n#include "{name}_config.h"'
    written[f"{name}_tables.c"] = "\n\n".join([head, *definitions]) + "\n"
    return dict(sorted(written.items()))


def table_bytes(pipeline: Pipeline) -> int:
    """What the tables take of a 32-bit processor's flash."""
    names = [*pipeline.inputs, *pipeline.signal.names]
    texts = sum(8 + len(name.encode(errors="replace")) for name in names)
    return pipeline.kernels.nbytes + pipeline.sections.nbytes + 4 * len(pipeline.terms) + texts


def _tables(pipeline: Pipeline) -> list[tuple[str, str, list]]:
    """Each one's declaration, meaning and values."""
    return [
        (
            "const char *const eeg_input_names[EEG_N_INPUTS]",
            "In the order of a row of samples.",
            list(map(literal, pipeline.inputs)),
        ),
        (
            "const char *const eeg_lead_names[EEG_N_LEADS]",
            "In the order of an event's `leads`.",
            list(map(literal, pipeline.signal.names)),
        ),
        (
            "const int16_t eeg_lead_terms[EEG_N_LEADS][2]",
            "The inputs that add up to each lead: counted from 1, negative to subtract, and 0 for none.",
            pipeline.terms,
        ),
        (
            "const float eeg_sections[EEG_N_SECTIONS][5]",
            "The mains, low-pass and drift filters: b0, b1, b2, a1, a2.",
            pipeline.sections.tolist(),
        ),
        (
            "const float eeg_kernels[EEG_N_PHASES + 1][EEG_N_TAPS]",
            "The resampler, for each fraction of a sample: how much of each step is yet to show.",
            pipeline.kernels.tolist(),
        ),
    ]
