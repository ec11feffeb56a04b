"""Constrained maximum likelihood for latent-variable models, by dual-homotopy EM."""

from torchdhem import constraints
from torchdhem.engine.dhem import DHEM
from torchdhem.engine.feasible import keep_feasible
from torchdhem.engine.step import Step
from torchdhem.errors import FitWarning, InfeasibleError
from torchdhem.fitting.fit import fit, initialize
from torchdhem.fitting.many.fit import fit_many
from torchdhem.homotopy import AdaptiveHomotopy, Change, FixedHomotopy, Scheduler
from torchdhem.inference.selection import Selection, select
from torchdhem.inference.uncertainty import standard_errors
from torchdhem.logger import TensorBoardLogger
from torchdhem.models.base import LatentModel
from torchdhem.models.closed_form import ClosedFormModel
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
from torchdhem.numerics import tempered_posterior
from torchdhem.online import OnlineDHEM
from torchdhem.result import FitResult
from torchdhem.storage.files import load, save

__version__ = "0.3.0"

__all__ = [
    "DHEM",
    "DINA",
    "AdaptiveHomotopy",
    "Change",
    "Scheduler",
    "ClosedFormModel",
    "FactorMixture",
    "FitResult",
    "FitWarning",
    "FixedHomotopy",
    "GaussianMixture",
    "InfeasibleError",
    "JointMixture",
    "LatentClass",
    "LatentModel",
    "Mixture",
    "MixtureDensity",
    "NegativeBinomialMixture",
    "OnlineDHEM",
    "PoissonMixture",
    "RegressionMixture",
    "Selection",
    "Step",
    "StudentMixture",
    "TensorBoardLogger",
    "VonMisesFisherMixture",
    "WeibullMixture",
    "ZeroInflatedPoisson",
    "ZeroInflatedPoissonRegression",
    "constraints",
    "fit",
    "fit_many",
    "initialize",
    "keep_feasible",
    "load",
    "save",
    "select",
    "standard_errors",
    "tempered_posterior",
]
