from seizure_tf.cli.printing.output import JsonFlag, print_json, say


def command(as_json: JsonFlag = False) -> None:
    """List the models."""
    from seizure_tf.models.registry import all_models

    specs = all_models().values()
    if as_json:
        keys = ("name", "summary", "citation", "data", "task", "sfreq", "n_times", "n_chans")
        print_json([{key: getattr(spec, key) for key in keys} for spec in specs])
        return
    for spec in specs:
        window = f"{spec.n_times} × {spec.n_chans} at {spec.sfreq:g} Hz"
        say(f"{spec.name}: {spec.summary}")
        say(f"  Default: {spec.data}, {spec.task}, windows of {window}")
        say(f"  Source:  {spec.citation}")
