"""How the owned cells hang together. A mesh is surveyed once, and again when it has moved."""

import hashlib
import weakref

import dolfinx

from dolfinx_frac._cells.cells import Cells
from dolfinx_frac._cells.gaps import Gaps, find_gaps
from dolfinx_frac._cells.geometry import Geometry
from dolfinx_frac._runtime.collective import anywhere
from dolfinx_frac._survey.survey import Survey, survey_mesh

_SURVEYS: weakref.WeakKeyDictionary[dolfinx.mesh.Mesh, tuple[bytes, Survey, Gaps]]
_SURVEYS = weakref.WeakKeyDictionary()


def surveyed(cells: Cells, geometry: Geometry) -> tuple[Survey, Gaps]:
    """Return the survey of a conforming mesh, and refuse any other. Collective."""
    digest = hashlib.sha1(cells.mesh.geometry.x.data).digest()
    known = _SURVEYS.get(cells.mesh)
    if anywhere(cells.comm, known is None or known[0] != digest) or known is None:
        arrays = geometry.corners, cells.cell_vertices()
        survey = survey_mesh(cells.comm, *arrays, geometry.chart.span, cells.describe)
        known = _SURVEYS[cells.mesh] = digest, survey, find_gaps(cells.comm, geometry, survey)
    if known[1].mismatch:
        raise ValueError(known[1].mismatch)
    return known[1:]
