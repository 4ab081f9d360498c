from ...estimator.conftest import model, strict_arithmetic  # noqa: F401
