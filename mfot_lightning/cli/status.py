"""The command's exit statuses. A signal gives 128 plus its number, and a crash gives 1."""

OK, REFUSED, UNCONVERGED, DIVERGED = 0, 2, 3, 4


def of_signal(number: int) -> int:
    return 128 + number
