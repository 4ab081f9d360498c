"""Check the estimator's parameters and put them in the core's terms."""

from __future__ import annotations

import sys
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any, NoReturn

import numpy as np
from sklearn.gaussian_process.kernels import Kernel as SklearnKernel
from sklearn.utils import check_random_state

from ._model import likelihoods
from ._model.kernels.inputs import NAMED_KERNELS, Kernel, constant
from ._model.kernels.scikit_learn import SUPPORTED, to_core
from ._solvers import SOLVERS
from ._solvers.inducing.latent import LATENT_KERNELS
from ._solvers.settings import Settings
from ._table import Codebook
from ._table.reading.periods import length_of

_SIZES = ("latent_dim", "n_inducing", "n_inducing_latent")
_SWITCHES = ("sample_effects", "drift", "warp")


def reject(name: str, value: Any, allowed: str) -> NoReturn:
    raise ValueError(f"The {name!r} parameter must be {allowed}. Got {value!r} instead.")


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_integer(name: str, value: Any, minimum: int, *others: str | None) -> None:
    """An integer of at least `minimum`, or one of `others`."""
    if (value is None or isinstance(value, str)) and value in others:
        return
    if not _is_integer(value) or value < minimum:
        reject(name, value, " or ".join([f"an int of at least {minimum}", *map(repr, others)]))


def check_choice(name: str, value: Any, choices: Collection[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        reject(name, value, "one of " + ", ".join(map(repr, choices)))


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        reject(name, value, "True or False")


def check_number(name: str, value: Any, zero_allowed: bool) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not np.isfinite(value) or value < 0 or (value == 0 and not zero_allowed):
        reject(name, value, "a finite number " + ("of at least 0" if zero_allowed else "above 0"))


def check_level(value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        reject("level", value, "a number between 0 and 1, such as 0.95")


def check_kernel(name: str, value: Any) -> None:
    is_name = isinstance(value, str) and value in NAMED_KERNELS
    if not is_name and not isinstance(value, SklearnKernel):
        names = ", ".join(map(repr, NAMED_KERNELS))
        reject(name, value, f"one of {names}, or a scikit-learn kernel made of {SUPPORTED}")


def check_switch(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_) and not (isinstance(value, str) and value == "auto"):
        reject(name, value, "True, False or 'auto'")


def check_likelihood(value: Any) -> None:
    names = value.values() if isinstance(value, Mapping) else [value]
    for name in names:
        if not isinstance(name, str) or name not in likelihoods.names():
            allowed = ", ".join(map(repr, likelihoods.names()))
            reject("likelihood", name, f"one of {allowed}, or a dict from outputs to those")


def check_period(value: Any) -> None:
    if value is not None:
        for period in value.values() if isinstance(value, Mapping) else [value]:
            if not 0 < length_of(period) < np.inf:
                allowed = "a positive number or timedelta, a dict from inputs to those, or None"
                reject("period", value, allowed)


def check_jobs(value: Any) -> None:
    if value is not None and (not _is_integer(value) or value == 0):
        reject("n_jobs", value, "None or an int other than 0")


def own_jobs(n_jobs: int | None) -> int | None:
    """A task on Dask would inherit all workers, and send each of its sweeps back to them."""
    worker = sys.modules.get("distributed.worker")
    is_task = worker is not None and hasattr(worker.thread_state, "execution_state")
    return 1 if n_jobs is None and is_task else n_jobs


def random_generator(value: Any) -> np.random.RandomState:
    """`check_random_state`, with an error that names the parameter."""
    try:
        return check_random_state(value)
    except ValueError:
        reject("random_state", value, "None, an int from 0 to 2**32 - 1 or a RandomState")


def check_parameters(params: dict[str, Any]) -> None:
    """Everything that can be judged without the data."""
    for name in _SIZES:
        check_integer(name, params[name], 1, "auto")
    for name in ("kernel", "replica_kernel"):
        check_kernel(name, params[name])
    for name in ("output_effects", "normalize_y", "warm_start"):
        check_flag(name, params[name])
    for name in _SWITCHES:
        check_switch(name, params[name])
    check_likelihood(params["likelihood"])
    check_period(params["period"])
    check_choice("solver", params["solver"], ["auto", *(s.public_name for s in SOLVERS.values())])
    check_choice("latent_kernel", params["latent_kernel"], ("auto", *LATENT_KERNELS))
    check_choice("noise", params["noise"], ("auto", "output", "curve", "shared"))
    check_choice("inference", params["inference"], ("auto", "collapsed", "kronecker"))
    check_choice("optimizer", params["optimizer"], ("auto", "lbfgs", "adam", None))
    check_number("learning_rate", params["learning_rate"], zero_allowed=False)
    check_number("tol", params["tol"], zero_allowed=True)
    check_integer("batch_size", params["batch_size"], 1, None)
    check_integer("max_iter", params["max_iter"], 1)
    check_integer("n_restarts", params["n_restarts"], 0)
    check_jobs(params["n_jobs"])
    if not isinstance(params["verbose"], bool | np.bool_):
        check_integer("verbose", params["verbose"], 0)
    if params["batch_size"] is not None:
        for name, value, remedy in [
            ("inference", "collapsed", "kronecker"),
            ("optimizer", "lbfgs", "adam"),
        ]:
            if params[name] == value:
                raise ValueError(
                    f"batch_size={params['batch_size']} cannot go with {name}={value!r}, which "
                    f"needs all outputs at each step. Set {name}={remedy!r}, or batch_size=None."
                )


def core_kernel(
    value: Any, name: str, codebook: Codebook, y_unit: float, searched: bool
) -> str | Kernel:
    """A name as it is; an object translated, with its variance in units of `y_unit` squared."""
    if isinstance(value, str):
        return value
    factor = y_unit**-2
    translated = to_core(value, name, codebook.x_centre, codebook.x_scale, searched)
    return constant(factor, factor, factor) * translated


def make_settings(params: dict[str, Any], codebook: Codebook, y_unit: float) -> Settings:
    sizes = {name: None if params[name] == "auto" else int(params[name]) for name in _SIZES}
    generator = random_generator(params["random_state"])
    is_random = params["n_restarts"] or params["batch_size"]  # or NumPy's global state stays
    searched = params["optimizer"] is not None
    effects = bool(params["output_effects"])
    # A kernel object means what it says.
    named = (
        effects and isinstance(params["kernel"], str) and isinstance(params["replica_kernel"], str)
    )

    def switch(name: str, auto: bool) -> bool:
        return auto if isinstance(params[name], str) else bool(params[name])

    return Settings(
        sample_effects=switch("sample_effects", effects),
        drift=switch("drift", named),
        warp=switch("warp", named),
        solver=params["solver"],
        has_explicit_switch=any(switch(name, False) for name in _SWITCHES),
        latent_dim=sizes["latent_dim"],
        n_inducing=sizes["n_inducing"],
        n_inducing_latent=sizes["n_inducing_latent"],
        kernel=core_kernel(params["kernel"], "kernel", codebook, y_unit, searched),
        replica_kernel=core_kernel(
            params["replica_kernel"], "replica_kernel", codebook, y_unit, searched
        ),
        latent_kernel=params["latent_kernel"],
        output_effects=effects,
        noise=params["noise"],
        inference=params["inference"],
        optimizer=params["optimizer"],
        learning_rate=float(params["learning_rate"]),
        batch_size=params["batch_size"],
        max_iter=int(params["max_iter"]),
        tol=float(params["tol"]),
        n_restarts=int(params["n_restarts"]),
        n_jobs=own_jobs(params["n_jobs"]),
        verbose=int(params["verbose"]),
        seed=int(generator.randint(2**31)) if is_random else 0,
    )
