"""`selfcal restore`."""

from selfcal.cli import options


def command(data: options.Data, as_json: options.Json = False) -> None:
    """Undo the flags and weights that selfcal changed."""
    from selfcal.tasks.apply import restore

    results = restore(data)
    lines = [
        f"{result['path'].name}: cleared {result['flags_cleared']} flags; "
        f"the weights {'are restored' if result['weights_restored'] else 'were not changed'}."
        for result in results
    ]
    options.emit({"files": results}, "\n".join(lines), as_json=as_json)
