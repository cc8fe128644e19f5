"""`seizure-tf bench`"""

import logging
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from seizure_tf.cli.options import option
from seizure_tf.cli.printing.output import (
    JsonFlag,
    VerboseFlag,
    print_facts,
    print_json,
    print_next,
    print_table,
    say,
)
from seizure_tf.errors import CheckFailedError, InputError

if TYPE_CHECKING:
    from seizure_tf.latency.bench import BenchResult

log = logging.getLogger(__name__)

_SAID_APART = ("Model", "Size", "Multiply-adds", "Peak memory")


def command(
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="FILE",
            help="Any .tflite files, or shipped models' names. "
            "Default: the newest run's last export, or else the shipped detector.",
        ),
    ] = None,
    threads: Annotated[int, option("N", "Threads for the interpreter.")] = 1,
    budget_ms: Annotated[float, option("MS", "Exit 1 if a p99 is above this.")] = 6.0,
    runtime: Annotated[
        str | None, option("NAME", "litert, tflite-runtime or tensorflow. Default: the first installed.")
    ] = None,
    profile: Annotated[
        bool, typer.Option("--profile", help="List the time by operator, and which run outside XNNPACK.")
    ] = False,
    plot: Annotated[
        Path | None, option("FILE", "Draw the latency distributions: .png, .svg or .pdf.")
    ] = None,
    shape: Annotated[
        list[str] | None, option("1,N,C", "The size of an input that has a free axis; once for each.")
    ] = None,
    json: JsonFlag = False,
    verbose: VerboseFlag = False,
) -> None:
    """Time one window through .tflite files, against a budget."""
    from seizure_tf.latency.bench import bench
    from seizure_tf.reports.latency import check_plot_name, write_latency_plot

    if plot:
        check_plot_name(plot)
    shapes = list(map(_sizes, shape or ()))
    results = bench(files or [_default_file()], threads, budget_ms, runtime, profile, shape=shapes)
    if json:
        print_json([result.to_dict() for result in results])
    else:
        print_results(results)
    for result in results:
        if result.metadata and result.metadata.simulated:
            log.warning(f"{result.file} was trained on simulated EEG; its accuracy says nothing of real EEG.")
    if plot:
        write_latency_plot(results, plot)
        log.info(f"Wrote {plot}")
    check_budget(results)
    _print_next(results[0])


def _sizes(text: str) -> list[int]:
    sizes = re.split(r"\s*[,x×\s]\s*", text.strip("[]() "))
    if not all(size.isdecimal() and len(size) < 10 for size in sizes):
        raise InputError(
            f"--shape is {text!r}. Give whole numbers with commas between them, as in 1,1280,18."
        )
    return list(map(int, sizes))


def check_budget(results: "list[BenchResult]") -> None:
    if slow := [result for result in results if not result.within_budget]:
        names = ", ".join(str(result.file) for result in slow)
        raise CheckFailedError(
            f"p99 is over the budget of {slow[0].budget_ms:g} ms for {names}. "
            "Try an --int8 export, `seizure-tf compress`, more --threads or an idle machine. "
            "--profile shows where the time goes."
        )


def _default_file() -> Path:
    from seizure_tf.exported.shipped import default_detector
    from seizure_tf.runs.run import newest_run

    run = newest_run()
    for export in reversed(run.record["exports"] if run else ()):
        written = Path(export["file"])
        # Once the whole project folder has moved, the recorded path is stale.
        for file in (written, Path.cwd() / "models_export" / written.name):
            if file.is_file():
                return file.relative_to(Path.cwd()) if file.is_relative_to(Path.cwd()) else file
    why = f"The newest run, {run.name}, has no export at hand" if run else "No run here"
    log.info(f"{why}, so this is the shipped detector.")
    return default_detector()


def print_results(results: "list[BenchResult]") -> None:
    first = results[0]
    if len(results) == 1:
        _print_one(first)
    else:
        _print_several(results)
    threads = f"{first.threads} thread{'s' * (first.threads > 1)}"
    say(f"\n{first.runtime} {first.runtime_version}, {threads}, on {first.processor}")
    for number, result in enumerate(results, start=1):
        if result.int8_is_slower:
            which = f", for file {number}" if len(results) > 1 else ""
            say(
                f"int8 is slower than float on this processor{which}: the same operators take "
                f"{_milliseconds(result.float32_p50_ms or 0)} in float32, as in an export with --float16."
            )
    for result in results:
        if result.profile is not None:
            _print_profile(result)


def _print_one(result: "BenchResult") -> None:
    rows = {"File": str(result.file), **_facts(result), "Windows timed": f"{len(result.times_ms):,}"}
    rows |= {name: _milliseconds(value) for name, value in _times_ms(result).items()}
    twin = result.float32_p50_ms and _milliseconds(result.float32_p50_ms)
    print_facts(rows | {"p50 in float32": twin, "Verdict": f"p99 {_verdict(result)}"})


def _print_several(results: "list[BenchResult]") -> None:
    """A short paragraph on each file, then a row of times for each, so that any number of files fit."""
    rows = []
    for number, result in enumerate(results, start=1):
        facts = _facts(result)
        say(f"File {number}: {result.file}")
        about = [f"{name.lower()} {text}" for name, text in facts.items() if name not in _SAID_APART]
        say(f"  {'; '.join([facts['Model'], *(about if result.metadata else ())])}")
        say(f"  {facts['Size']}; multiply-adds {facts['Multiply-adds']}; memory {facts['Peak memory']}")
        times = (_milliseconds(value).removesuffix(" ms") for value in _times_ms(result).values())
        speed = f"{results[0].p50_ms / result.p50_ms:.3g} × the first"
        rows.append((number, *times, speed, _verdict(result)))
    say("\nTimes in ms")
    print_table(("#", *_times_ms(results[0]), "Speed (p50)", "p99 is"), rows)


def _facts(result: "BenchResult") -> dict[str, str]:
    from seizure_tf.exported.describe import format_count, format_size, result_rows
    from seizure_tf.latency.bench import FULL_MONTAGE

    metadata, memory, work = result.metadata, result.peak_memory_bytes, result.multiply_adds
    second = result.second_of_eeg_ms
    return {
        "Model": f"{metadata.model}, {metadata.precision}" if metadata else "made by another tool",
        "Trained on": str(metadata.trained_on.get("data", "unknown")) if metadata else "unknown",
        **(result_rows(metadata.to_dict()) if metadata else {"Accuracy": "not recorded"}),
        **({f"1 s of {FULL_MONTAGE} channels": f"{_milliseconds(second)} in the network"} if second else {}),
        "Size": format_size(result.size_bytes),
        "Multiply-adds": "hidden by a loop" if work is None else format_count(work),
        "Peak memory": f"{format_size(memory)} with Python" if memory else "not measured",
    }


def _times_ms(result: "BenchResult") -> dict[str, float]:
    return {"p50": result.p50_ms, "p90": result.p90_ms, "p99": result.p99_ms, "Max": result.max_ms}


def _verdict(result: "BenchResult") -> str:
    return f"{'within' if result.within_budget else 'OVER'} the {result.budget_ms:g} ms budget"


def _print_profile(result: "BenchResult") -> None:
    rows, table = result.profile or [], []
    total_ms = sum(row.total_ms for row in rows)
    for row in rows:
        time = _milliseconds(row.total_ms), f"{row.total_ms / (total_ms or 1):.0%}"
        table.append((row.operator, row.dtype, row.count, *time, "yes" if row.in_xnnpack else "NO"))
    say(f"\nOperators of {result.file}")
    print_table(("Operator", "Type", "Count", "Time", "Fraction", "XNNPACK"), table)
    say(f"Each was timed alone. Sum: {_milliseconds(total_ms)}; whole graph: {_milliseconds(result.p50_ms)}.")
    outside = dict.fromkeys(row.operator for row in rows if not row.in_xnnpack)
    say(f"Outside XNNPACK: {', '.join(outside) or 'none'}")


def _milliseconds(value: float) -> str:
    return f"{value:.{4 if value < 0.1 else 3 if value < 10 else 1}f} ms"


def _print_next(result: "BenchResult") -> None:
    """A window classifier has no threshold for events, so the hint then names the default detector."""
    from seizure_tf.exported.shipped import DEFAULT_DETECTOR

    if result.metadata is None:
        print_next("inspect", result.file)
    else:
        is_calibrated = result.events or result.metadata.alarm
        print_next("detect", "RECORDING.edf", "--model", result.file if is_calibrated else DEFAULT_DETECTOR)
