"""Timing a call, and printing a row of a Markdown table."""

import time

import jax


def timed(function, *arguments):
    """The seconds and the result. JAX returns before it has finished, so that is waited for."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
