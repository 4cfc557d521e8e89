"""An interrupt at any moment reaches the caller, and the same objects work afterwards."""

import itertools
import signal
import sys
import threading

from mpi4py import MPI
from petsc4py import PETSc

import numba
import numpy as np
import pytest
from dolfinx import fem
from scipy.special import erf
from support import WORLD, dense, p1, unit_mesh
from ufl import dx

import dolfinx_frac as frac
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._runtime import interrupts, workers
from dolfinx_frac._runtime.jit import compiled

KERNEL = frac.FractionalKernel(0.6)
SIGNAL = signal.SIGVTALRM


@pytest.fixture(autouse=True)
def handler():
    """Make the signal a Ctrl-C, and check that its handler is given back."""
    previous = signal.signal(SIGNAL, signal.default_int_handler)
    yield
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    assert signal.signal(SIGNAL, previous) is signal.default_int_handler


def calls_of(work, interrupted=None):
    """Count the Python calls on this thread, and raise the signal as one of them starts."""
    count = itertools.count()

    def profile(frame, event, argument):
        if event == "call" and next(count) == interrupted:
            sys.setprofile(None)
            signal.raise_signal(SIGNAL)

    try:
        sys.setprofile(profile)
        work()
    finally:
        sys.setprofile(None)
    return next(count)


def moments(work, number):
    """Return calls throughout the work. Ranks differ in theirs, and some have none."""
    work()
    total = calls_of(work)
    number = number if WORLD.size == 1 else 4
    shares = np.random.default_rng(WORLD.rank).permutation(np.linspace(0.02, 0.95, number))
    spared = [WORLD.size > 1 and k % (WORLD.size + 1) == WORLD.rank for k in range(number)]
    return [None if no else int(total * share) for share, no in zip(shares, spared, strict=True)]


def interrupt(work, moment):
    with pytest.raises(KeyboardInterrupt):
        calls_of(work, moment)


def signal_at_product(monkeypatch, number, times=1):
    """Return a list with an entry for each product with an operator; one raises the signal."""
    products, product = [], Operator.times

    def counted(*arguments, **options):
        products.append(None)
        for _ in range(times * (len(products) == number)):
            signal.raise_signal(SIGNAL)
        return product(*arguments, **options)

    monkeypatch.setattr(Operator, "times", counted)
    return products


def weighted_form(msh, watch=lambda: None):
    def weight(x, y):
        watch()
        return 1 + erf(x[0] * y[0])  # not traceable, so compiled code calls back

    _, u, v = p1(msh)
    return frac.NonlocalForm(u, v, frac.FractionalKernel(0.4, weight=weight))


@pytest.mark.parallel
@pytest.mark.parametrize("threads", [1, 2])
def test_assembly_with_a_callback(monkeypatch, threads):
    monkeypatch.setattr(workers, "thread_count", lambda: threads)
    msh = unit_mesh(2, 5)
    right = dense(weighted_form(msh))
    forms = [weighted_form(msh), weighted_form(msh)]
    for moment in moments(lambda: frac.assemble_matrix(forms.pop()), 8):
        a = weighted_form(msh)
        interrupt(lambda a=a: frac.assemble_matrix(a), moment)
        assert dense(a) == pytest.approx(right, abs=1e-12)


@pytest.mark.parametrize("threads", [1, 2])
def test_an_assembly_stops_early_and_keeps_no_operator(monkeypatch, builds, threads):
    monkeypatch.setattr(workers, "thread_count", lambda: threads)
    msh, calls, moment = unit_mesh(2, 14), [], None

    def watch():
        calls.append(None)
        if len(calls) == moment:
            signal.pthread_kill(threading.main_thread().ident, SIGNAL)

    right = dense(weighted_form(msh, watch))
    total = len(calls)
    moment = total + total // 10
    a = weighted_form(msh, watch)
    with pytest.raises(KeyboardInterrupt):
        frac.assemble_matrix(a)
    assert len(calls) < 2 * total
    assert np.array_equal(dense(a), right) and len(builds) == 3


def test_compilation_is_finished_and_kept(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    @compiled
    def half(x):
        return x / 2

    def order(x):
        if not half.signatures:
            calls_of(lambda: half(1.0), 1000)
        return half(1.0) + 0 * x[0]

    _, u, v = p1(unit_mesh(1, 10))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(order))
    with pytest.raises(KeyboardInterrupt):
        frac.assemble_matrix(a)
    assert list(tmp_path.rglob("half-*.nbc")) and not list(tmp_path.rglob("*.lock"))
    assert dense(a) == pytest.approx(dense(frac.NonlocalForm(u, v, frac.FractionalKernel(0.5))))


def test_a_swallowed_interrupt_still_arrives(monkeypatch, builds):
    """A second one does not wait, and may be raised where a callback can't pass it on."""
    monkeypatch.setattr(interrupts, "_PATIENCE", 0.0)
    swallowed = []

    def watch():
        if builds and not swallowed and threading.current_thread() is threading.main_thread():
            signal.raise_signal(SIGNAL)
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(SIGNAL)
            swallowed.append(True)

    monkeypatch.setattr(workers, "thread_count", lambda: 1)
    a = weighted_form(unit_mesh(1, 20), watch)
    with pytest.raises(KeyboardInterrupt):
        frac.assemble_matrix(a)
    frac.assemble_matrix(a)
    assert swallowed and len(builds) == 2


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [{}, {"ksp_type": "gmres", "pc_type": "jacobi"}, {"ksp_type": "preonly", "pc_type": "lu"}],
    ids=str,
)
def test_linear_solve(options):
    V, u, v = p1(unit_mesh(2, 8))
    reaction = fem.Constant(V.mesh, PETSc.ScalarType(1))
    a = frac.NonlocalForm(u, v, KERNEL) + reaction * u * v * dx
    problem = frac.LinearProblem(a, v * dx, petsc_options=options)
    limit = problem.solver.max_it

    def solve():
        reaction.value += 1e-3
        problem.solve()

    for moment in moments(solve, 10):
        interrupt(solve, moment)
        assert problem.solve().x.array * reaction.value == pytest.approx(1, 1e-5)
        assert problem.solver.max_it == limit


@pytest.mark.parametrize(
    "options", [pytest.param({}, marks=pytest.mark.parallel), {"snes_mf_operator": True}], ids=str
)
def test_nonlinear_solve(options):
    V, _, v = p1(unit_mesh(1, 24))
    w = fem.Function(V)
    F = frac.NonlocalForm(w, v, KERNEL) + (w**3 - 8) * v * dx
    problem = frac.NonlinearProblem(F, w, petsc_options=options)

    def solve():
        w.x.array[:] = 1.8
        problem.solve()

    for moment in moments(solve, 10):
        interrupt(solve, moment)
        assert np.all(w.x.array == 1.8) or w.x.array == pytest.approx(2)
        assert problem.solve().x.array == pytest.approx(2)


@pytest.mark.parallel
def test_error_estimate():
    _, u, v = p1(unit_mesh(1, 16))
    problem = frac.LinearProblem(frac.fractional_laplacian(u, v, 0.4), v * dx)
    problem.solve()
    right = frac.estimate_error(problem).x.array
    for moment in moments(lambda: frac.estimate_error(problem), 5):
        interrupt(lambda: frac.estimate_error(problem), moment)
    assert frac.estimate_error(problem).x.array == pytest.approx(right)


@pytest.mark.parametrize("method", ["cg", "gmres", "richardson"])
def test_a_long_solve_stops_at_once(monkeypatch, method):
    _, u, v = p1(unit_mesh(1, 400))
    options = {"ksp_type": method, "pc_type": "jacobi"}
    problem = frac.LinearProblem(
        frac.fractional_laplacian(u, v, 0.49), v * dx, petsc_options=options
    )
    products = signal_at_product(monkeypatch, 20)
    with pytest.raises(KeyboardInterrupt):
        problem.solve()
    assert len(products) <= 22 and not problem.u.x.array.any()


def test_any_handler_that_raises(monkeypatch):
    """The handler runs at once, and its first exception is the one that arrives."""
    _, u, v = p1(unit_mesh(1, 40))
    problem = frac.LinearProblem(frac.fractional_laplacian(u, v, 0.4), v * dx)
    products, seen = signal_at_product(monkeypatch, 3, times=2), []

    def time_out(*_):
        seen.append(len(products))
        raise TimeoutError(len(seen))

    signal.signal(SIGNAL, time_out)
    with pytest.raises(TimeoutError, match="1"):
        problem.solve()
    assert signal.signal(SIGNAL, signal.default_int_handler) is time_out
    assert seen == [3, 3]


def test_other_threads_are_not_interrupted():
    _, u, v = p1(unit_mesh(1, 10, MPI.COMM_SELF))
    matrices = []
    thread = threading.Thread(
        target=lambda: matrices.append(frac.assemble_matrix(frac.NonlocalForm(u, v, KERNEL)))
    )
    with pytest.raises(KeyboardInterrupt), interrupts.interrupts_held():
        signal.raise_signal(SIGNAL)
        thread.start()
        thread.join()
    assert matrices


def test_newton_after_an_error_in_its_callback():
    V, _, v = p1(unit_mesh(1, 20))
    w = fem.Function(V)
    problem = frac.NonlinearProblem(frac.NonlocalForm(w, v, KERNEL) + (w**3 - 8) * v * dx, w)
    with pytest.raises(ValueError, match="start elsewhere"):
        problem.solve()
    w.x.array[:] = 1
    assert problem.solve().x.array == pytest.approx(2)


def own_solver(n):
    """Return a KSP, and data whose solution is 1."""
    _, u, v = p1(unit_mesh(2, n))
    A = frac.assemble_matrix(frac.NonlocalForm(u, v, KERNEL) + u * v * dx)
    x, b = A.createVecs()
    x.set(1)
    A.mult(x, b)
    ksp = PETSc.KSP().create(WORLD)
    ksp.setOperators(A)
    ksp.setTolerances(rtol=1e-10)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(frac.Preconditioner())
    return ksp, b, x


@pytest.mark.parallel
def test_a_solver_of_the_users_own(monkeypatch):
    ksp, b, x = own_solver(8)
    signal_at_product(monkeypatch, 2 + WORLD.rank)
    with pytest.raises(KeyboardInterrupt):
        ksp.solve(b, x)
    assert signal.getsignal(SIGNAL) is signal.default_int_handler
    b.scale(2)
    ksp.solve(b, x)
    assert x.array == pytest.approx(2, 1e-6)


@pytest.mark.parametrize("whose", ["ours", "the user's"])
def test_signals_that_come_while_petsc_runs(monkeypatch, whose):
    """Only a timer can send those. They are handled as the next callback starts."""
    ksp, b, x = own_solver(16)
    _, u, v = p1(unit_mesh(2, 16))
    problem = frac.LinearProblem(frac.NonlocalForm(u, v, KERNEL) + u * v * dx, v * dx)
    solve = problem.solve if whose == "ours" else lambda: ksp.solve(b, x)
    delays, product = [], Operator.times

    def starting_the_timer(*arguments, **options):
        if delays:
            signal.setitimer(signal.ITIMER_VIRTUAL, delays.pop())
        return product(*arguments, **options)

    monkeypatch.setattr(Operator, "times", starting_the_timer)
    for delay in np.linspace(1e-4, 5e-3, 20):
        delays.append(delay)
        with pytest.raises(KeyboardInterrupt):
            solve()
            while signal.getitimer(signal.ITIMER_VIRTUAL)[0]:
                pass
        solve()
        assert (problem.x if whose == "ours" else x).array == pytest.approx(1, 1e-6)
