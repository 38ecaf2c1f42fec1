"""The switching model (n = 5) on other tools.

Each function compiles what it can and returns `solve(starts, tolerance)`, giving an array shaped
(runs, times, states).
"""

import numpy as np

TIMES = np.linspace(0, 200, 201)


def rates(x1, x2, x3):
    first = 1 / (1 + (x2 / x1) ** 5)
    attack1, attack2 = 0.2 * first, 0.5 * (1 - first)
    return (
        (0.9 - 0.9 / 5000 * x1 - attack1 * x3) * x1,
        (1.5 - 1.5 / 5000 * x2 - attack2 * x3) * x2,
        (-1 + 0.5 * attack1 * x1 + 0.5 * attack2 * x2) * x3,
    )


def scipy_dop853():
    from scipy.integrate import solve_ivp

    def f(t, y):
        return rates(*y)

    return lambda starts, tol: np.array(
        [solve_ivp(f, (0, 200), x, "DOP853", TIMES, rtol=tol, atol=tol).y.T for x in starts]
    )


def odeint_numba():
    import numba
    from scipy.integrate import odeint

    compiled = numba.njit(rates)
    f = numba.njit(lambda y, t: np.array(compiled(y[0], y[1], y[2])))
    return lambda starts, tol: np.array(
        [odeint(f, x, TIMES, rtol=tol, atol=tol, mxstep=10**6) for x in starts]
    )


def cyrk():
    import numba
    from CyRK import nb_diffeq_addr, nbsolve2_ivp

    compiled = numba.njit(rates)

    def f(dy, t, y, args):
        dy[0], dy[1], dy[2] = compiled(y[0], y[1], y[2])

    address = nb_diffeq_addr(f)

    def one(x, tol):
        result = nbsolve2_ivp(address, (0.0, 200.0), x, "DOP853", TIMES, rtol=tol, atol=tol)
        values = np.array(result.y).T
        result.free()
        return values

    return lambda starts, tol: np.array([one(x, tol) for x in starts])


def diffrax_vmap():
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda t, y, args: jax.numpy.stack(rates(*y)))

    def one(x, tol):
        return diffrax.diffeqsolve(
            term, diffrax.Dopri8(), 0.0, 200.0, None, x, saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol), max_steps=2**15,
        ).ys  # fmt: skip

    many = jax.jit(jax.vmap(one, (0, None)))
    return lambda starts, tol: np.asarray(many(starts, tol))


def pydiffsol_tsit45():
    import pydiffsol

    ode = pydiffsol.Ode(
        """
        in_i { s1 = 1, s2 = 1, s3 = 1 }
        u_i { x1 = s1, x2 = s2, x3 = s3 }
        q { x2 / x1 }
        first { 1 / (1 + q * q * q * q * q) }
        F_i {
            (0.9 - 0.00018 * x1 - 0.2 * first * x3) * x1,
            (1.5 - 0.0003 * x2 - 0.5 * (1 - first) * x3) * x2,
            (-1 + 0.1 * first * x1 + 0.25 * (1 - first) * x2) * x3
        }
        """,
        ode_solver=pydiffsol.tsit45,
    )

    def solve(starts, tol):
        ode.rtol = ode.atol = tol
        return np.array([ode.solve_dense(x, TIMES).ys.T for x in starts])

    return solve


def heyoka_batches():
    """One thread, two SIMD vectors a batch, and the weight as a sigmoid of logarithms."""
    import heyoka as hy

    u1, u2, u3 = hy.make_vars("u1", "u2", "u3")
    x1, x2, x3, first = hy.exp(u1), hy.exp(u2), hy.exp(u3), hy.sigmoid(5.0 * (u1 - u2))
    system = [
        (u1, 0.9 - 0.00018 * x1 - 0.2 * (first * x3)),
        (u2, 1.5 - 0.0003 * x2 - 0.5 * (x3 - first * x3)),
        (u3, -1.0 + 0.25 * x2 + first * (0.1 * x1 - 0.25 * x2)),
    ]
    lanes = 2 * hy.recommended_simd_size()
    grid = np.repeat(TIMES[:, None], lanes, axis=1)
    integrators = {}

    def solve(starts, tol):
        if tol not in integrators:
            integrators[tol] = hy.taylor_adaptive_batch(system, np.zeros((3, lanes)), tol=tol)
        integrator, values = integrators[tol], np.empty((len(starts), len(TIMES), 3))
        for first_run in range(0, len(starts), lanes):
            batch = slice(first_run, first_run + lanes)
            integrator.set_time(0.0)
            integrator.state[:] = np.log(starts[batch].T)
            values[batch] = np.exp(integrator.propagate_grid(grid)[1]).transpose(2, 0, 1)
        return values

    return solve
