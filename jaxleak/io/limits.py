"""The largest inputs that jaxleak accepts. Each is checked before memory is taken for it."""

from jaxleak.errors import LimitError

MAX_GRID_SIDE = 2048
MAX_IMAGE_PIXELS = 16384**2
MAX_FILE_EVENTS = 500_000_000
MAX_LOADED_EVENTS = 100_000_000
CHUNK_BYTES = 1 << 22
HELD_BYTES = 1 << 28


def check_grid(shape: tuple[int, ...]) -> None:
    """Refuse a sky grid with a side of more than `MAX_GRID_SIDE` pixels."""
    if max(shape) > MAX_GRID_SIDE:
        raise LimitError(
            f"a map of {shape[-1]} x {shape[-2]} pixels is past the limit of {MAX_GRID_SIDE} a "
            "side: use a larger pixel or a smaller size"
        )


def check_pixels(pixels: int, name: str) -> None:
    """Refuse an input image of more than `MAX_IMAGE_PIXELS` pixels."""
    if pixels > MAX_IMAGE_PIXELS:
        raise LimitError(
            f"{name} has {pixels:,} pixels, past the limit of {MAX_IMAGE_PIXELS:,}: crop or "
            "rebin it"
        )


def check_events(events: int, name: str, *, loaded: bool = False) -> None:
    """Refuse too long an event file or, with `loaded`, too many events in memory at once."""
    limit, where = (MAX_LOADED_EVENTS, "in memory") if loaded else (MAX_FILE_EVENTS, "in a file")
    if events > limit:
        raise LimitError(
            f"{name} has at least {events:,} events, past the limit of {limit:,} {where}: "
            "split it in time, or cut it to a smaller region"
        )
