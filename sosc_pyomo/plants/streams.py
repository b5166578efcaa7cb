"""A sensor network from a table of streams."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.plants.labelled import Array, Mask, numbers
from sosc_pyomo.plants.network import SensorNetwork

_OUTSIDE = ("", "-", "env", "environment", "outside")
UNIT_COLUMNS = ("unit", "units", "uom", "flow unit", "flow units", "eng unit", "eng units")
_UNIT = re.compile(
    r"(?i)[(\[]?(\S*[/%\u00b0]\S*( ?\w+)?|deg ?[cfk]|[kmg]?(w|j|pa|g|mol)|bar[ag]?|psi[ag]?|ppm|rpm"
    r"|[cfk-]|[cm]?m3?|t|tph|tpd|[kgl]p[hm]|k?b(pd|bl)|m*scf[dhm]|mgd)[)\]]?"
)


def is_unit(text: str) -> bool:
    """Whether this reads as a unit of measure, and not as a tag or a piece of equipment."""
    return _UNIT.fullmatch(text.strip()) is not None


def _require_one_unit(column: pd.Series[Any]) -> None:
    written = [text for text in column.dropna().map(str) if is_unit(text) and len(text.strip()) > 1]
    units = {re.sub(r"hr|hour", "h", "".join(text.casefold().split())): text for text in written}
    if len(units) > 1:
        raise InputError(
            f"The flows are in different units ({listing(units.values())}), and a balance adds them up. "
            "Convert the flows, their sigma and the readings to one unit."
        )


def stream_network(streams: pd.DataFrame) -> SensorNetwork:
    """The flow balances of a table with the columns "name", "from" and "to", and a row for each stream.

    An empty end, or "env", is the environment. A sensor's standard deviation is "sigma" or "Wn", or
    else "accuracy" (a fraction) times "flow"; a stream with neither cannot be measured. "cost" is the
    sensor's price, and "weight" the stream's entry on the diagonal of W.

    Parameters
    ----------
    streams
        The table, as a DataFrame.

    Returns
    -------
    SensorNetwork
        With a variable for each stream.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> import pandas as pd
    >>> rows = [{"name": "in", "from": "", "to": "tank", "sigma": 1.0}]
    >>> rows += [{"name": "out", "from": "tank", "to": "", "sigma": 2.0}]
    >>> sp.stream_network(pd.DataFrame(rows)).variables
    ('in', 'out')
    """
    if not isinstance(streams, pd.DataFrame):
        raise InputError(f"Expected a DataFrame of streams, not {type(streams).__name__}.")
    table = streams.rename(columns=lambda column: str(column).strip().casefold())
    if "sigma" not in table:
        table = table.rename(columns={"wn": "sigma"})
    if missing := [column for column in ("name", "from", "to") if column not in table]:
        raise InputError(f"The stream table lacks the column {listing(missing)}.")
    for heading in table.columns.intersection(list(UNIT_COLUMNS)):
        _require_one_unit(table[heading])
    names, sources, targets = (
        ["" if pd.isna(cell) else str(cell).strip() for cell in table[column].tolist()]
        for column in ("name", "from", "to")
    )
    units = [unit for unit in dict.fromkeys([*sources, *targets]) if unit.casefold() not in _OUTSIDE]
    if not units:
        raise InputError("The stream table has no unit, so it has no balance.")
    if dangling := [unit for unit in units if unit not in sources or unit not in targets]:
        sides = [f"{unit!r} has no stream {'in' if unit in sources else 'out'}" for unit in dangling]
        raise InputError(
            f"Dangling unit: {listing(sides)}. Check the spelling; for the environment, leave the cell empty."
        )
    if loops := [name for name, *ends in zip(names, sources, targets, strict=True) if ends[0] == ends[1]]:
        raise InputError(f"The stream {listing(loops)} ends where it begins, so it is in no balance.")
    A = 1.0 * (np.array(units)[:, None] == np.array(targets)) - (
        np.array(units)[:, None] == np.array(sources)
    )

    def column(name: str) -> Array:
        return numbers(name, table[name].to_numpy()) if name in table else np.full(len(table), np.nan)

    def offenders(wrong: Mask) -> str:
        return listing(names[row] for row in np.flatnonzero(wrong))

    accuracy, flow, sigma = column("accuracy"), np.abs(column("flow")), column("sigma")
    if large := offenders(accuracy >= 1):
        raise InputError(
            f"The accuracy of {large} is 1 or more. Give a fraction of the flow, such as 0.02, or 2%."
        )
    if lacking := offenders(np.isnan(sigma) & (accuracy >= 0) & ~(flow > 0)):
        raise InputError(f"{lacking} has an accuracy but no flow. Give the flow, or the sensor's sigma.")
    sigma = np.where(np.isnan(sigma), accuracy * flow, sigma)
    if np.isnan(sigma).all():
        raise InputError("No stream can be measured. Give the columns flow and accuracy, or sigma.")
    return SensorNetwork(
        A=A,
        sigma=sigma,
        variables=names,
        cost=column("cost") if "cost" in table else None,
        W=np.nan_to_num(column("weight"), posinf=np.inf) if "weight" in table else None,
    )
