"""The `safemargin compile` command, which compiles the numba kernels ahead of time."""

from safemargin.cli import process


def compile() -> None:
    """Compile every kernel now, so that no later command waits for it."""
    from safemargin import planning
    from safemargin.assessment import Policy, warm_up
    from safemargin.cli.compiling import compile_in_parallel
    from safemargin.private.agent.workload import warm_up_sessions

    process.set_up()
    compile_in_parallel(for_slow_passes=True)
    warm_up(Policy.exactly(solver="frank-wolfe"))
    warm_up_sessions()
    planning.warm_up()
