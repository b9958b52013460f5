"""Bodies from the vector tables of JPL Horizons."""

import os
from pathlib import Path

import numpy as np

from rtdsl.astro import catalogue
from rtdsl.astro.ephemeris import Ephemeris
from rtdsl.astro.frames import Axes, state_rotation
from rtdsl.astro.horizons.accuracy import accuracy_notes
from rtdsl.astro.horizons.header import BodyName, read_header
from rtdsl.astro.horizons.page import read_page
from rtdsl.astro.horizons.records import read_records
from rtdsl.astro.spk import spice
from rtdsl.astro.table import Table
from rtdsl.errors import InputError


def horizons(path: str | os.PathLike[str], axes: Axes, centre: str) -> Table:
    """The body in a saved table, turned into ``axes`` and moved to ``centre``."""
    page = read_page(path)
    header = read_header(page)
    records = read_records(page, header)
    epochs = np.array([record.epoch for record in records])
    rows = np.array([record.state for record in records]) * header.units @ state_rotation(header.axes, axes).T
    origin = _origin(header.centre, axes, centre)
    notes = (*(origin.notes if origin else ()), *accuracy_notes(records, header.units))
    mu = catalogue.mu_of(header.target.code) if header.target else None
    return Table(epochs, rows, origin, f"the table {Path(path).name}", mu, notes)


def _origin(own: BodyName, axes: Axes, centre: str) -> Ephemeris | None:
    """The table's centre as seen from the model's, unless they are the same."""
    if own.is_named(centre):
        return None
    try:
        return spice(own.name if own.code is None else str(own.code), axes, centre)
    except InputError:
        catalogue.require_code(centre)
        raise own.line.error(
            f"the table is centred on {own.name} and the model on {centre}, and DE440 does not link the two; "
            "ask Horizons for the model's centre"
        ) from None
