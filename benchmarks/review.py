"""How fast `review` opens days of EEG, and in how much memory: python -m benchmarks.review

One simulated hour of 19 channels at 256 Hz, with one seizure, is written again for each hour, which takes
0.84 GB a day. The detector runs on it once, and every file gets those results. Times run from the key press
to the frame after the drawing, in headless Chromium. With `--folder`, the files are kept for the next run.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import edfio
import numpy as np

from seizure_tf.review import results
from seizure_tf.review.app import open_folder
from seizure_tf.simulation.patient_signal import ELECTRODES, SFREQ, draw_head, potentials
from tests.review.browser import chromium, open_tab, settle

START = datetime(2024, 5, 1)
_DATE_AND_TIME = slice(168, 184)
_TIMED_KEY = """async ([key, typed]) => {
    const field = document.querySelector(".time"), began = performance.now();
    field.value = typed;
    (typed ? field : document.body).dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
    while (document.body.ariaBusy === "true") await new Promise((done) => setTimeout(done));
    await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
    const error = document.querySelector(".message.error");
    if (error) throw new Error(error.textContent);
    return performance.now() - began;
}"""


def write_days(root: Path, days: list[int]) -> None:
    """A folder for each number of days. The shorter ones hold links."""
    rng = np.random.default_rng(0)
    hour = potentials(draw_head(rng, 3600, [(1800, 1860)], False), rng, 0, 3600).clip(-3000, 3000)
    signals = [
        edfio.EdfSignal(row.astype(float), SFREQ, label=name, physical_dimension="uV")
        for row, name in zip(hour, ELECTRODES, strict=True)
        if not name.startswith("FT")
    ]
    content = bytearray(edfio.Edf(signals).to_bytes())
    content[88:168] = b" " * 80  # so that the date below is the only one
    for number in range(24 * max(days)):
        content[_DATE_AND_TIME] = f"{START + timedelta(hours=number):%d.%m.%y%H.%M.%S}".encode()
        first, *others = (root / f"{n}-days/{number:03}.edf" for n in days if number < 24 * n)
        for path in (first, *others):
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content) if path == first else path.hardlink_to(first)


def keep_results(root: Path, days: list[int], model: str | None) -> None:
    one = open_folder(root / f"{days[0]}-days/000.edf", model)
    one.examine()
    for n_days in days:
        for file in open_folder(root / f"{n_days}-days", model).files:
            if file.results:
                continue
            results.keep(file.results_key, results.kept(one.files[0].results_key))
            results.keep(file.trends_key, results.kept(one.files[0].trends_key))


def measure(folder: Path, n_days: int, n_pages: int, model: str | None) -> dict[str, str]:
    for review in folder.glob("*_review.tsv"):
        review.unlink()
    command = [sys.executable, "-m", "seizure_tf", "review", folder, "--no-browser", "--json"]
    began = time.perf_counter()
    with subprocess.Popen([*command, *["--model", model] * bool(model)], stdout=subprocess.PIPE) as server:
        try:
            url, start_s = json.loads(server.stdout.readline())["url"], time.perf_counter() - began
            with chromium() as browser:
                open_tab(browser, url.partition("?")[0])[0].close()  # starts the browser's own processes
                began = time.perf_counter()
                tab, noise = open_tab(browser, url)
                settle(tab)
                day_s = time.perf_counter() - began
                if tab.inner_text(".pending"):
                    raise SystemExit(f"The results for {folder} are not at hand.")

                def timed(key: str, typed: str = "") -> float:
                    return tab.evaluate(_TIMED_KEY, [key, typed])

                days_ms = [timed("ArrowRight") for _ in range(n_days)]
                seconds = np.random.default_rng(0).integers(86_400 * n_days, size=n_pages).tolist()
                pages_ms = [timed("Enter", f"{START + timedelta(seconds=s)}") for s in seconds]
                turns_ms = [timed("ArrowRight") for _ in range(10)]
                verdicts_ms = [timed(key) for key in "kykyky"][1::2]
            status = Path(f"/proc/{server.pid}/status").read_text()
        finally:
            server.kill()
    if noise:
        raise SystemExit(f"The page reported: {noise}")

    def spread(times_ms: list[float]) -> str:
        return f"{statistics.median(times_ms):.0f} ms, at most {max(times_ms):.0f} ms"

    return {
        "The server's start": f"{start_s:.1f} s",
        "The first day, from a new tab": f"{day_s:.2f} s",
        "The next day": spread(days_ms),
        "A page at a random time": spread(pages_ms),
        "The next page": spread(turns_ms),
        "A verdict, on disk and drawn": spread(verdicts_ms),
        "The server's peak memory": f"{int(status.split('VmHWM:')[1].split()[0]) / 1024:.0f} MB",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, nargs="+", default=[1, 7])
    parser.add_argument("--pages", type=int, default=40)
    parser.add_argument("--model")
    parser.add_argument("--folder", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        root = (arguments.folder or Path(temporary)).absolute()
        os.environ["XDG_CACHE_HOME"] = str(root / "cache")
        if not (root / "cache").exists():
            root.mkdir(exist_ok=True)
            write_days(root, arguments.days)
        keep_results(root, arguments.days, arguments.model)
        for n_days in arguments.days if arguments.pages else ():
            print(f"Days: {n_days}")
            for name, value in measure(
                root / f"{n_days}-days", n_days, arguments.pages, arguments.model
            ).items():
                print(f"  {name}: {value}", flush=True)


if __name__ == "__main__":
    main()
