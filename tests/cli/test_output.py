from seizure_tf.cli.printing.output import print_table, say


def test_a_wide_table_loses_no_cell_and_repeats_its_first_column(capsys):
    header = ["Name", *(f"Heading number {n}" for n in range(12)), "Remark"]
    rows = [[name, *(f"{name}{n} (1.0 to 2.0)" for n in range(12)), "word " * 30] for name in "ab"]
    print_table(header, rows)
    out = capsys.readouterr().out
    assert max(map(len, out.splitlines())) <= 80
    assert all(cell in out for row in rows for cell in row[:-1])
    assert out.count("word") == 60
    assert all(part.startswith("Name") and "\nb " in part for part in out.split("\n\n"))


def test_prose_wraps_and_a_path_does_not(capsys):
    path = "/my long folder" * 8
    say(f"  Credit: {'word ' * 20}\nReport: {path}")
    first, second, third = capsys.readouterr().out.splitlines()
    assert (len(first) <= 80, second.index("word"), third) == (True, first.index("word"), f"Report: {path}")
