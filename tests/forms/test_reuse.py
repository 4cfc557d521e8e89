"""Operators live as long as something uses them, and no longer."""

import gc
import weakref

import pytest
import ufl
from pointwise import same
from support import dense, operator_of, p1, unit_mesh

import dolfinx_frac as frac
from dolfinx_frac._runtime.garbage import collect_garbage

pytestmark = pytest.mark.parallel


class Material:
    """Owns a form whose weight is its own method."""

    def __init__(self, u, v, strength):
        self.strength = strength
        self.form = frac.NonlocalForm(u, v, frac.FractionalKernel(0.4, weight=self.weight))
        self.matrix = frac.assemble_matrix(self.form)

    def weight(self, x, y):
        return self.strength + x[0] * y[0]


def test_a_bound_method_as_weight_keeps_nothing_alive():
    V, u, v = p1(unit_mesh(1, 12))
    material = Material(u, v, 1.0)
    references = weakref.ref(material), weakref.ref(operator_of(material.form))
    del material
    for _ in range(2):
        gc.collect()
        collect_garbage(V.mesh.comm)
    assert [reference() for reference in references] == [None, None]


def test_forms_that_ufl_derives_share_the_operator(builds):
    V, u, v = p1(unit_mesh(1, 12))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.4))
    matrix = dense(a)
    for form in (ufl.lhs(a), ufl.adjoint(a), ufl.replace(a, {u: ufl.TrialFunction(V.clone())})):
        same(dense(form), matrix)
    assert len(builds) == 1


def test_a_kernel_keeps_its_operator_for_the_next_form(builds):
    _, u, v = p1(unit_mesh(1, 12))
    kernel = frac.FractionalKernel(0.4)
    for _ in range(2):
        frac.assemble_matrix(frac.NonlocalForm(u, v, kernel)).destroy()
        gc.collect()
    assert len(builds) == 1
