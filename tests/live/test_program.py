import pytest

from seizure_tf.live.program import split_command


@pytest.mark.parametrize(
    ("line", "on_windows", "words"),
    [
        (r"C:\tools\ring.exe --log D:\O'Neil\#1", True, [r"C:\tools\ring.exe", "--log", r"D:\O'Neil\#1"]),
        (r'"C:\Program Files\ring.exe" \\nas\a', True, [r"C:\Program Files\ring.exe", r"\\nas\a"]),
        (r"./my\ ring 'a b' #1", False, ["./my ring", "a b", "#1"]),
    ],
)
def test_a_command_is_split_as_its_system_writes_paths(line, on_windows, words):
    assert split_command(line, on_windows=on_windows) == words
