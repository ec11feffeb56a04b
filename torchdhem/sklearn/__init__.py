"""A Gaussian mixture with scikit-learn's interface. It needs the extra `sklearn`."""

try:
    from sklearn.utils.validation import validate_data as _validate_data  # noqa: F401
except ImportError as error:
    raise ImportError(
        'torchdhem.sklearn needs scikit-learn 1.6 or later: pip install "torchdhem[sklearn]"'
    ) from error

from torchdhem.sklearn.estimator import GaussianMixture

__all__ = ["GaussianMixture"]
