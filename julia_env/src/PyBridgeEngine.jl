"""
The Julia half of pybridge's engine: advance runs, and stop each at its first root.

It may run without Python's GIL and on several threads, so it touches no Python object: NumPy's
arrays are only indexed. Names are imported one by one, which lets a linter check them.
"""
module PyBridgeEngine

using LinearAlgebra: SingularException
using OrdinaryDiffEq: AutoTsit5, AutoVern7, AutoVern9, FBDF, Rodas5P, Rosenbrock23
using OrdinaryDiffEq: DEVerbosity, SciMLLogging, Tsit5, Vern7, Vern9, solve
using SciMLBase: DiscreteCallback, EnsembleProblem, EnsembleThreads, FullSpecialize
using SciMLBase: ODEFunction, ODEProblem, ReturnCode, terminate!
using StaticArrays: SVector

# The values of Python's `Outcome`.
const FINISHED = 0
const ROOT = 1
const PAUSED = 2
const BROKE = 3

function algorithm(method)
    method == "AutoVern7" && return AutoVern7(Rodas5P())
    method == "AutoVern9" && return AutoVern9(Rodas5P())
    method == "AutoTsit5" && return AutoTsit5(Rodas5P())
    method == "Tsit5" && return Tsit5()
    method == "Vern7" && return Vern7()
    method == "Vern9" && return Vern9()
    method == "Rosenbrock23" && return Rosenbrock23()
    method == "Rodas5P" && return Rodas5P()
    method == "FBDF" && return FBDF()
    throw(ArgumentError("unknown method " * method))
end

is_not_finite(u, _p, _t) = !all(isfinite, u)

state_at(integrator, t) = t == integrator.t ? integrator.u : integrator(t)

function is_past_root(roots, gaps, u, p, t)
    roots(gaps, u, p, t)
    return any(gap -> gap <= 0.0, gaps)
end

# Only signs are compared, since a root function can start as small as 1e-300.
function first_time_past_root(integrator, roots, gaps)
    before = integrator.tprev
    after = integrator.t
    while true
        middle = before + (after - before) / 2
        before < middle < after || return after
        if is_past_root(roots, gaps, integrator(middle), integrator.p, middle)
            after = middle
        else
            before = middle
        end
    end
end

function store_row!(flat, row, u)
    for k in eachindex(u)
        flat[(row - 1) * length(u) + k] = u[k]
    end
    return nothing
end

"Write the step just accepted into the leg, and say whether the run ends with it."
function record_step!(integrator, gaps, request, leg, i)
    t = integrator.t
    finished = t >= request.stop[i]
    if finished
        # The interpolant divides by `dt`, which after a shortened last step can be the full one.
        integrator.dt = t - integrator.tprev
    end
    at_root = is_past_root(request.roots, gaps, integrator.u, integrator.p, t)
    if at_root
        t = first_time_past_root(integrator, request.roots, gaps)
    end

    # Returning before the outcome is set leaves it BROKE, at the previous step.
    times = request.times
    for j in (searchsortedlast(times, integrator.tprev) + 1):searchsortedlast(times, t)
        output = state_at(integrator, times[j])
        all(isfinite, output) || return true
        store_row!(leg.values, (i - 1) * length(times) + j, output)
    end
    u = state_at(integrator, t)
    all(isfinite, u) || return true
    store_row!(leg.state, i, u)
    leg.t[i] = t
    leg.steps[i] += 1

    if at_root || finished || leg.steps[i] >= request.max_steps
        leg.outcome[i] = at_root ? ROOT : (finished ? FINISHED : PAUSED)
        return true
    end
    return false
end

"Put run `i` at its start, and give its problem. `U` is the type of a state vector."
function begin_run!(::Type{U}, f, request, leg, i) where {U}
    start = request.start[i]
    stop = request.stop[i]
    u0 = U(request.state[:, i])
    store_row!(leg.state, i, u0)
    leg.t[i] = start
    leg.steps[i] = 0
    leg.outcome[i] = BROKE
    gaps = zeros(request.root_count)
    ends = (_u, _t, integrator) -> record_step!(integrator, gaps, request, leg, i)
    callback = DiscreteCallback(ends, terminate!; save_positions = (false, false))
    dtmax = min(request.max_step, stop - start)
    return ODEProblem(f, u0, (start, stop), request.params[:, i]; callback, dtmax)
end

function end_run!(solution, leg, i)
    # One trial step with a NaN error estimate spoils the step size. A new leg picks another.
    if solution.retcode == ReturnCode.DtNaN && leg.steps[i] > 0
        leg.outcome[i] = PAUSED
    end
    return nothing
end

"Solve one run, and say whether its arithmetic threw, which leaves it BROKE."
function threw_alone!(::Type{U}, f, alg, options, request, leg, i) where {U}
    try
        end_run!(solve(begin_run!(U, f, request, leg, i), alg; options...), leg, i)
    catch problem
        problem isa Union{SingularException, DomainError, InexactError} || rethrow()
        return true
    end
    return false
end

function solve_runs!(::Type{U}, f, alg, options, request, leg) where {U}
    runs = length(request.start)
    if runs == 1
        threw_alone!(U, f, alg, options, request, leg, 1)
        return nothing
    end
    done = fill(false, runs)
    prob_func = (_template, context) -> begin_run!(U, f, request, leg, context.sim_id)
    output_func = function (solution, context)
        end_run!(solution, leg, context.sim_id)
        done[context.sim_id] = true
        return (0, false)
    end
    template = begin_run!(U, f, request, leg, 1)
    ensemble = EnsembleProblem(template; prob_func, output_func, safetycopy = false)
    try
        solve(ensemble, alg, EnsembleThreads(); trajectories = runs, options...)
    catch
        # An exception in one run abandons others. If no run throws alone, the fault is elsewhere.
        threw = [threw_alone!(U, f, alg, options, request, leg, i) for i in findall(!, done)]
        any(threw) || rethrow()
    end
    return nothing
end

"""
Advance every run, writing into the last five arguments.

The arrays are NumPy's, flattened in C order. `jacobian` and `time_gradient` are `nothing` for
an explicit method.
"""
function advance!(
        rates, jacobian, time_gradient, roots, in_place, root_count,
        method, rtol, max_step, max_steps,
        atol, start, stop, state, params, times,
        out_values, out_t, out_state, out_outcome, out_steps,
    )
    runs = length(start)
    states = length(atol)
    request = (
        roots = roots,
        root_count = root_count,
        max_step = max_step,
        max_steps = max_steps,
        start = collect(start),
        stop = collect(stop),
        state = reshape(collect(state), states, runs),
        params = reshape(collect(params), div(length(params), runs), runs),
        times = collect(times),
    )
    leg = (
        values = out_values, t = out_t, state = out_state, outcome = out_outcome, steps = out_steps,
    )
    U = in_place ? Vector{Float64} : SVector{states, Float64}
    f = ODEFunction{in_place, FullSpecialize}(rates; jac = jacobian, tgrad = time_gradient)
    options = (
        reltol = rtol,
        abstol = U(collect(atol)),
        maxiters = typemax(Int),
        isoutofdomain = is_not_finite,
        save_everystep = false,
        save_start = false,
        calck = true,
        verbose = DEVerbosity(SciMLLogging.None()),
    )
    solve_runs!(U, f, algorithm(method), options, request, leg)
    return nothing
end

end
