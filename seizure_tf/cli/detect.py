"""`seizure-tf detect`"""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from seizure_tf.cli.output import JsonFlag, VerboseFlag, print_json, print_table, say
from seizure_tf.cli.signal_options import (
    ChannelsOption,
    HopOption,
    ModelOption,
    SfreqOption,
    ThresholdOption,
    UnitOption,
)
from seizure_tf.errors import InputError, SeizureTfError
from seizure_tf.phrases import clock, counted, some_of

if TYPE_CHECKING:
    from seizure_tf.detection.detect import Detection

log = logging.getLogger(__name__)


def command(
    recordings: Annotated[
        list[Path],
        typer.Argument(metavar="RECORDING...", help="EDF, BDF, CSV, text or .npy files, or folders."),
    ],
    model: ModelOption = None,
    sfreq: SfreqOption = None,
    unit: UnitOption = None,
    channels: ChannelsOption = None,
    hop: HopOption = None,
    threshold: ThresholdOption = None,
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE|DIR", help="Where the TSV goes. Default: the folder detections."),
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Write an HTML report too.")] = None,
    json: JsonFlag = False,
    verbose: VerboseFlag = False,
) -> None:
    """Find the seizures in recordings, and write them as SzCORE's TSV. A predictor gives warnings."""
    from seizure_tf.detection.detect import scan
    from seizure_tf.detection.detector import load_detector
    from seizure_tf.detection.outputs import plan_outputs
    from seizure_tf.recordings.read import read_recording
    from seizure_tf.reports.detection import detection_section, failure_section, write_sections

    detector = load_detector(model, threshold, hop)
    plan = plan_outputs(recordings, out, report, detector.model.path)
    results: list[dict[str, Any]] = []
    sections = []
    try:
        for path, tsv in plan.items():
            try:
                detection = scan(read_recording(path, sfreq, unit, channels), detector)
                detection.write_tsv(tsv)
            except (SeizureTfError, OSError) as error:
                if len(plan) == 1:
                    raise
                log.error(error)
                results.append({"recording": path, "error": str(error)})
                sections.append(failure_section(path.name))
                continue
            results.append({**detection.to_dict(), "out": tsv})
            if not json:
                _print(detection, tsv)
            if report:
                sections.append(detection_section(detection))
    except KeyboardInterrupt as interrupt:
        n_done = sum("out" in result for result in results)
        interrupt.add_note(
            f"{n_done} of {len(plan)} recordings are written whole. Run it again for the others."
        )
        raise
    if json:
        print_json(results)
    if report:
        write_sections(sections, detector, report)
        log.info(f"Report: {report}")
    if failed := [str(result["recording"]) for result in results if "error" in result]:
        raise InputError(f"{len(failed)} of {len(plan)} recordings failed, as said above: {some_of(failed)}.")


def _print(detection: "Detection", tsv: Path) -> None:
    found = counted(len(detection.events), detection.detector.event_kind)
    where = " where there was signal" if detection.no_signal else ""
    say(f"{detection.signal.recording.name}: {found}{where}, in {clock(detection.duration_s)}")
    say(f"{counted(len(detection.channels), 'channel')}: {some_of(detection.channels)}")
    if detection.events:
        rows = (
            (clock(e.onset_s), f"{e.duration_s:.0f} s", f"{e.confidence:.2f}", some_of(e.channels))
            for e in detection.events
        )
        print_table(("Onset", "Duration", "Confidence", "Channels"), rows)
    if detection.no_signal:
        stretches = [f"{clock(onset_s)} to {clock(end_s)}" for onset_s, end_s in detection.no_signal]
        total_s = sum(end_s - onset_s for onset_s, end_s in detection.no_signal)
        say(f"no signal for {clock(total_s)}: {some_of(stretches)}")
    say(f"Wrote {tsv}\n")
