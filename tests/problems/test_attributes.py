"""The problems have DOLFINx's arguments and attributes, each honoured or read-only."""

import gc
import inspect
import weakref

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import pytest
from dense_copies import KERNEL, Poisson, assert_equal, assert_solved, on_boundary, whole
from dolfinx import fem
from support import cells_where
from ufl import dx, grad, inner

import dolfinx_frac as frac
from dolfinx_frac._runtime.garbage import collect_garbage

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def poisson():
    return Poisson()


def make(name, poisson, bcs, **arguments):
    """A problem with no source, whose solution is its constant Dirichlet data."""
    V, v = poisson.V, poisson.v
    if name == "NonlinearProblem":
        u = fem.Function(V)
        return frac.NonlinearProblem(frac.NonlocalForm(u, v, KERNEL), u, bcs=bcs, **arguments)
    a, L = frac.NonlocalForm(poisson.u, v, KERNEL), fem.Constant(V.mesh, 0.0) * v * dx
    return frac.LinearProblem(a, L, bcs=bcs, **arguments)


both = pytest.mark.parametrize("name", ["LinearProblem", "NonlinearProblem"])


@both
@pytest.mark.parametrize("kind", [None, "aij"])
def test_conditions_are_read_at_each_solve(poisson, name, kind):
    V, given = poisson.V, [on_boundary(1.0, poisson.V)]
    problem = make(name, poisson, given, kind=kind)
    matrix = problem.A
    assert whole(problem.solve()) == pytest.approx(1.0)
    given[0] = frac.volume_constraint(2.0, cells_where(V.mesh, lambda x: x[0] < 0.25), V)
    assert whole(problem.solve()) == pytest.approx(2.0)
    problem.bcs = [on_boundary(7.0, V)]
    assert whole(problem.solve()) == pytest.approx(7.0)
    problem.bcs.clear()
    problem.bcs += [frac.volume_constraint(3.0, cells_where(V.mesh, lambda x: x[1] > 0.5), V)]
    assert whole(problem.solve()) == pytest.approx(3.0) and problem.A is matrix
    problem.bcs.append(on_boundary(1.0, V.clone()))
    with pytest.raises(ValueError, match="another function space"):
        problem.solve()
    with pytest.raises(TypeError, match="DirichletBC"):
        problem.bcs = [1.0]


@both
def test_dolfinxs_arguments_and_attributes(poisson, name):
    theirs, problem = getattr(dolfinx.fem.petsc, name), make(name, poisson, None)
    if not hasattr(theirs, "solver"):
        pytest.skip("this version's class is no solver")
    assert set(inspect.signature(theirs).parameters) <= set(
        inspect.signature(type(problem)).parameters
    )
    for attribute, _ in inspect.getmembers(theirs, lambda member: isinstance(member, property)):
        with pytest.raises(AttributeError, match=f"create a new {name}"):
            setattr(problem, attribute, getattr(problem, attribute))
    with pytest.raises(AttributeError, match="petsc_options"):
        problem.petsc_options = {}


@both
def test_a_form_for_the_preconditioner_and_compiler_options(poisson, name):
    problem = make(
        name,
        poisson,
        [on_boundary(2.0, poisson.V)],
        P=inner(grad(poisson.u), grad(poisson.v)) * dx,
        petsc_options={"pc_type": "lu"},
        petsc_options_prefix="mine_",
        form_compiler_options={"table_rtol": 1e-7},
        jit_options={"timeout": 60},
    )
    assert whole(problem.solve()) == pytest.approx(2.0)
    assert np.array_equal(whole(problem.x), whole(problem.u))
    ksp = problem.solver if name == "LinearProblem" else problem.solver.getKSP()
    assert ksp.getOperators()[1] == problem.P_mat and "aij" in problem.P_mat.getType()
    assert problem.A.getOptionsPrefix() == "mine_A_"


def test_changes_of_the_matrix_last_until_the_next_solve(poisson):
    problem = frac.LinearProblem(poisson.a + poisson.mass, poisson.L, bcs=poisson.bcs)
    right, count = whole(problem.solve()), problem.solver.getIterationNumber()
    problem.A.shift(1e3)
    problem.solver.solve(problem.b, problem.x)
    assert_equal(whole(problem.solve()), right)
    assert problem.solver.getIterationNumber() == count


def test_lists_are_followed_or_frozen(poisson):
    problem = frac.LinearProblem([[poisson.a]], [poisson.L], bcs=poisson.bcs)
    problem.u[0] = other = fem.Function(poisson.V)
    assert_solved(problem)
    assert whole(other).any()
    with pytest.raises(TypeError):
        problem.a[0][0] = poisson.mass
    nonlinear = frac.NonlinearProblem([frac.NonlocalForm(other, poisson.v, KERNEL)], [other])
    nonlinear.u[0] = fem.Function(poisson.V)
    with pytest.raises(ValueError, match="list u has changed"):
        nonlinear.solve()


def test_the_users_operators_and_null_space(poisson):
    problem = frac.LinearProblem(poisson.a, poisson.L, bcs=poisson.bcs)
    second = poisson.matrix(poisson.a + poisson.mass)
    problem.solver.setOperators(problem.A, second)
    assert_solved(problem)
    assert problem.solver.getOperators()[1] == second
    problem.solver.setOperators(second)
    with pytest.raises(ValueError, match="problem.A"):
        problem.solve()
    L = (poisson.x[0] - 0.5) * poisson.v * dx
    problem = frac.LinearProblem(frac.NonlocalForm(poisson.u, poisson.v, KERNEL), L)
    problem.A.setNullSpace(space := PETSc.NullSpace().create(constant=True, comm=problem.A.comm))
    problem.solve()
    assert problem.A.getNullSpace() == space


def test_an_unknown_of_another_type_is_refused(poisson):
    u = fem.Function(poisson.V, dtype=np.complex128)
    with pytest.raises(TypeError, match="complex128"):
        frac.LinearProblem(poisson.a, poisson.L, u=u)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_the_owner_of_a_problem_and_of_its_weight_is_freed(poisson, nonlinear):
    class Model:
        def __init__(self, V):
            kernel, u = frac.FractionalKernel(0.6, weight=self.weight), fem.Function(V)
            F = frac.NonlocalForm(u, poisson.v, kernel) + (u - 1) * poisson.v * dx
            if nonlinear:
                self.problem = frac.NonlinearProblem(F, u)
            else:
                self.problem = frac.LinearProblem(frac.derivative(F, u), poisson.L)

        def weight(self, x, y):
            return 1 + 0 * x[0]

    model = Model(poisson.V)
    model.problem.solve()
    alive = weakref.ref(model)
    del model
    for _ in range(2):
        gc.collect()
        collect_garbage(poisson.V.mesh.comm)
    assert alive() is None
