"""Stored arrays, such as a calibration, and the stored axes of a site."""

import dataclasses
from typing import Any

import numpy as np

from jaxmc.files.errors import FilePath
from jaxmc.learning.archive import read_archive, unpacking, write_archive
from jaxmc.link.checks import whole_number
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.arrays import AntennaArray, ArraySize, as_array
from jaxmc.link.geometry.axes import Axis, Snapshots, Subcarriers
from jaxmc.link.geometry.band import Band

Arrays = tuple[AntennaArray, AntennaArray]
CONTENT = "pair of arrays"
NEWEST = 2
_ENDS = "rx", "tx"
_OPTIONS = "shape", "spacing", "polarizations", "order"
_TABLES = "positions", "responses", "gains"


def save_arrays(arrays: tuple[ArraySize, ArraySize], path: FilePath) -> None:
    """Write (rx_array, tx_array), as `calibrate` returns them, at exactly this path."""
    if not isinstance(arrays, tuple | list) or len(arrays) != 2:
        raise ValueError("Call save_arrays((rx_array, tx_array), path).")
    header, tables = packed((as_array("rx", arrays[0]), as_array("tx", arrays[1])))
    write_archive(path, CONTENT, header, tables, NEWEST)


def load_arrays(path: FilePath) -> Arrays:
    """Read the (rx_array, tx_array) that `save_arrays` or `jaxmc calibrate` wrote."""
    return unpacked(*read_archive(path, CONTENT, newest=NEWEST), path)


def packed_axes(geometry: Geometry) -> dict[str, Any]:
    """The band and the time axis."""
    _, _, band, _ = geometry.link
    header: dict[str, Any] = {"subcarriers": geometry.channel_shape[-3] if band else None}
    if isinstance(band, Band):
        header["band"] = dataclasses.asdict(band)
    if geometry.time is not None:
        header |= {"snapshots": geometry.time.count, "fastest": geometry.time.fastest}
    return header


def unpacked_axes(header: dict[str, Any]) -> tuple[Axis, ...]:
    axes: list[Axis] = []
    if "snapshots" in header:
        count = whole_number("snapshots", header["snapshots"])
        axes.append(Snapshots(count, fastest=float(header["fastest"])))
    if header["subcarriers"] is not None:
        count = whole_number("subcarriers", header["subcarriers"])
        axes.append(Band(**header["band"])._axis(count) if "band" in header else Subcarriers(count))
    return tuple(axes)


def packed(arrays: Arrays) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header, tables = {}, dict[str, np.ndarray]()
    for end, array in zip(_ENDS, arrays, strict=True):
        header[end] = {name: getattr(array, name) for name in _OPTIONS}
        if array._independent:
            header[end]["independent"] = True
        if array.near_field:
            header[end]["near_field"] = True
        own = {f"{end}/{name}": getattr(array, name) for name in _TABLES}
        tables |= {name: table for name, table in own.items() if table is not None}
    return header, tables


def unpacked(header: dict[str, Any], tables: dict[str, np.ndarray], path: FilePath) -> Arrays:
    def array(end: str) -> AntennaArray:
        positions, responses, gains = (tables.get(f"{end}/{name}") for name in _TABLES)
        near = {"near_field": header[end].get("near_field", False)}
        if positions is not None:
            order = header[end]["order"]
            return AntennaArray.from_positions(positions, order=order, **near).with_gains(gains)
        if responses is not None:
            return AntennaArray.from_responses(responses).with_gains(gains)
        if header[end].get("independent"):
            return AntennaArray.independent(*header[end]["shape"]).with_gains(gains)
        options = {name: header[end][name] for name in _OPTIONS}
        return AntennaArray(**options, **near).with_gains(gains)

    with unpacking(str(path), "Copy or make it again."):
        return array("rx"), array("tx")
