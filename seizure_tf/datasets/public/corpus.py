"""A public corpus of whole recordings: which files are whose, and fetching them by patient."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from seizure_tf.datasets.public.download import download
from seizure_tf.datasets.spec import DatasetSpec
from seizure_tf.errors import InputError
from seizure_tf.phrases import some_of
from seizure_tf.recordings.text import read_lines

log = logging.getLogger(__name__)


def physionet_checksums(index: Path) -> dict[str, str]:
    """Each file's checksum by its name, from a `SHA256SUMS.txt`."""
    lines = (re.fullmatch(r"([0-9a-f]{64}) +\*?(\S+)", line.strip()) for line in read_lines(index))
    return {line[2]: line[1] for line in lines if line}


@dataclass(frozen=True)
class Corpus:
    title: str
    size: str
    patients: tuple[str, ...]
    """Their codes: one prefix, and a number."""
    recordings: str
    """Matches the path of a recording. Its first group is the patient."""
    labels: str
    """Matches the path of a label file. Its first group is the patient, and is empty if it serves all."""
    base_url: str
    file_url: str = "{}"
    index_url: str = "SHA256SUMS.txt"
    """The list of files and checksums. Both addresses are relative to `base_url`."""
    checksums: Callable[[Path], dict[str, str]] = physionet_checksums

    def spec(self, name: str, summary: str, credit: str, terms: str) -> DatasetSpec:
        summary = f"{summary}; about {self.size}"
        return DatasetSpec(name, summary, credit, terms, ("binary",), None, self.describe, self.fetch)

    def describe(self, root: Path) -> str | None:
        """Only recordings with labels count, since a user's own files may have such names too."""
        names = [path.relative_to(root).as_posix() for path in (*root.glob("*.*"), *root.glob("*/*.*"))]
        labelled = {match[1] for name in names if (match := re.fullmatch(self.labels, name))}
        owners = [match[1] for name in names if (match := re.fullmatch(self.recordings, name))]
        owners = [patient for patient in owners if labelled & {patient, ""}]
        present = [patient for patient in self.patients if patient in owners]
        return f"{len(owners)} recordings of {some_of(present, 24)}" if present else None

    def fetch(self, folder: Path, patients: tuple[str, ...]) -> None:
        """Download the patients that are named, or all. Whole files stay, and a broken one is resumed."""
        wanted = list(dict.fromkeys(map(self._patient, patients))) or list(self.patients)
        if not patients:
            log.warning(
                f"All of {self.title} is about {self.size}. To fetch a part, stop this and give "
                f"--patients {','.join(self.patients[:2])}."
            )
        try:
            files = self._files_of(wanted, folder)
            for number, (name, checksum) in enumerate(files, 1):
                log.info(f"{name} ({number} of {len(files)})")
                url = f"{self.base_url}/{self.file_url.format(quote(name))}"
                download(url, folder / name, checksum, keep_part=True)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note("Run the same command again to go on from here.")
            raise

    def _patient(self, name: str) -> str:
        prefix = self.patients[0].rstrip("0123456789")
        by_number = {int(patient.removeprefix(prefix)): patient for patient in self.patients}
        match = re.fullmatch(rf"(?:{prefix})?(\d{{1,3}})", name, re.IGNORECASE)
        if match and int(match[1]) in by_number:
            return by_number[int(match[1])]
        is_range = max(by_number) - min(by_number) < len(by_number)
        valid = f"{self.patients[0]} to {self.patients[-1]}" if is_range else ", ".join(self.patients)
        raise InputError(f"{self.title} has no patient {name!r}. Choose from {valid}.")

    def _files_of(self, wanted: list[str], folder: Path) -> list[tuple[str, str]]:
        """Names and checksums. Labels come first, so that no recording is there without them."""
        url = f"{self.base_url}/{self.index_url}"
        index = download(url, folder / Path(self.index_url).name)
        listed = sorted(self.checksums(index).items())
        # The names come from a server, so only those that fit the patterns are written.
        labels, recordings = (
            {file: match[1] for file in listed if (match := re.fullmatch(pattern, file[0]))}
            for pattern in (self.labels, self.recordings)
        )
        for patient in wanted:
            if patient not in recordings.values() or not {patient, ""} & set(labels.values()):
                index.unlink()
                fix = "Check the connection and run the command again."
                raise InputError(f"{url} does not list {patient}. {fix}")
        return [file for file, patient in (labels | recordings).items() if patient in ("", *wanted)]
