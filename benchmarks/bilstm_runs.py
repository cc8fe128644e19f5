"""Train the two `bilstm` runs at 10,240 samples behind docs/performance.md. Needs `bern/` in SEIZURE_TF_DATA.

    python -m benchmarks.bilstm_runs

They prove the export's lowering on weights that have converged, and are no result in themselves.
"""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from seizure_tf import DataRequest, Run, get_model, load_dataset, train
from seizure_tf.backend import start_tensorflow
from seizure_tf.models.spec import ModelSpec

RUNS = Path("runs")
SPEC = get_model("bilstm")


def trained(name: str, data: str, spec: ModelSpec, epochs: int) -> Run:
    dataset = load_dataset(data, DataRequest("focal", SPEC.sfreq, SPEC.n_times))
    run = train(spec, data=dataset, epochs=epochs, recipe={"keep": "last"}, out=RUNS / name)
    first, *_, last = run.record["history"]
    print(f"{run.path}: training loss {first['loss']:.2g}, then {last['loss']:.2g}", flush=True)
    return run


def with_cells_of(run: Run) -> ModelSpec:
    def build(n_times: int, n_chans: int, n_classes: int, sfreq: float) -> Any:
        model = SPEC.build(n_times, n_chans, n_classes, sfreq)
        model.get_layer("bilstm").set_weights(run.load_model().get_layer("bilstm").get_weights())
        return model

    return replace(SPEC, build=build)


def main() -> None:
    logging.basicConfig(level=logging.ERROR)
    start_tensorflow()
    trained("bilstm-bern", "bern", SPEC, 30)
    # At full length the simulated set gives the cells too few updates to learn, so they start on 1 s windows.
    short = trained("bilstm-simulated-1s", "simulated", replace(SPEC, n_times=round(SPEC.sfreq)), 30)
    trained("bilstm-simulated", "simulated", with_cells_of(short), 30)


if __name__ == "__main__":
    main()
