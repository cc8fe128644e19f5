from tests.detection.signals import eeg, write_edf
from tests.test_docs import blocks, command_lines


def test_the_scoring_page_runs(cli, workdir):
    for name in ("night.edf", "ward/sub-01/eeg/sub-01_run-1_eeg.edf"):
        write_edf(workdir / name, eeg(40, [(10, 30)]), annotations=[(10, 20, "seizure")])
    for arguments in command_lines("docs/scoring.md"):
        outcome = cli(*arguments)
        assert outcome.code == 0, outcome.err
    for block in blocks("docs/scoring.md", "python"):
        exec(block, {})
    assert (workdir / "found/sub-01/eeg/sub-01_run-1_events.tsv").is_file()
