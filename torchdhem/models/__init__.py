"""The base classes, and the built-in families, which saved files name."""

from torchdhem.models.counts import PoissonMixture, ZeroInflatedPoisson
from torchdhem.models.density_head import MixtureDensity
from torchdhem.models.dina import DINA
from torchdhem.models.factor import FactorMixture
from torchdhem.models.gaussian import GaussianMixture
from torchdhem.models.glm import RegressionMixture
from torchdhem.models.joint import JointMixture
from torchdhem.models.latent_class import LatentClass
from torchdhem.models.mixture import Mixture
from torchdhem.models.negative_binomial import NegativeBinomialMixture
from torchdhem.models.regression import ZeroInflatedPoissonRegression
from torchdhem.models.sphere import VonMisesFisherMixture
from torchdhem.models.student import StudentMixture
from torchdhem.models.weibull import WeibullMixture

FAMILIES = (
    DINA,
    FactorMixture,
    GaussianMixture,
    JointMixture,
    LatentClass,
    Mixture,
    MixtureDensity,
    NegativeBinomialMixture,
    PoissonMixture,
    RegressionMixture,
    StudentMixture,
    VonMisesFisherMixture,
    WeibullMixture,
    ZeroInflatedPoisson,
    ZeroInflatedPoissonRegression,
)
