"""Reading an array's element positions or measured responses, and other small matrices."""

import numpy as np

from jaxmc.files import selection
from jaxmc.files.errors import FileError, FilePath, taking_only
from jaxmc.files.formats import open_contents
from jaxmc.files.layout import Request
from jaxmc.link.geometry.arrays import AntennaArray


def read_matrix(path: FilePath, name: str) -> np.ndarray:
    """The variable of this name, or else the file's only matrix."""
    with taking_only(), open_contents(path, Request()) as contents:
        variable = selection.choose_matrices(contents, None, (name,))
        matrix = variable.load()
    return np.moveaxis(matrix, (0, 1), (-2, -1)) if variable.from_matlab else matrix


def read_array(path: FilePath, order: str = "jaxmc") -> AntennaArray:
    """Positions in wavelengths, real (elements, 3); or complex (elements, directions)."""
    with taking_only(), open_contents(path, Request()) as contents:
        variable = selection.choose_matrices(contents, None, ("responses", "positions"))
        table = variable.load()
        try:
            if variable.leaf == "responses" or (variable.leaf != "positions" and table.imag.any()):
                return AntennaArray.from_responses(table)
            return AntennaArray.from_positions(table.real, order=order)
        except ValueError as error:
            raise FileError(str(error)) from None
